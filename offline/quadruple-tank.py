"""Design a backup law for the four tanks, and the set from which it keeps every limit."""

import numpy as np

import ftcopt
from ftcopt.control import Lqr
from ftcopt.sets import Admissible

tanks = ftcopt.load_study("quadruple-tank").plant
print("Steady levels:", tanks.operating_point.x.round(3))

backup = Lqr(Q=np.diag([1, 1, 0, 0]), R=np.eye(2))
study = ftcopt.Study(tanks, controllers={"backup": backup}, sets={"safe": Admissible()})
for pump, row in zip(tanks.inputs, study.design_part("backup").K, strict=True):
    print(f"Gain of {pump}:", row.round(4))

# The set is {x: A x <= b}. It allows for the declared leak.
safe = study.design_part("safe")
steady = tanks.operating_point.x
rising = safe.A[:, 0] > 0
room = (safe.b - safe.A @ steady)[rising] / safe.A[rising, 0]
print(f"Highest h1 in the set, with the other levels steady: {steady[0] + room.min():.2f}")
