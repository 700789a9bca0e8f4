"""Write the second-order reactor in qLPV form, and repeat the paper's joint synthesis on it."""

import ftcopt
from ftcopt.diagnosis import Qlpv

reactor = ftcopt.load_study("qlpv-cstr2").plant
box = {"Cs": [0.5, 1], "T": [296, 325]}

# The premise is found from the equations, and its range over the box by interval arithmetic.
study = ftcopt.Study(reactor, observers={"pio": Qlpv(actuators="Tj", box=box)})
(premise,) = study.design_part("pio").form.premises
print(f"Range of the premise {premise.name}: {premise.min:.4g} {premise.max:.4g}")

# Theorem 1 finds the observer and the feedback gain together, for a chosen multiplier.
printed = {"r": {"value": "r", "min": 0.011, "max": 0.142}}
for multiplier in (1, 10, 20, 100):
    joint = Qlpv(
        actuators="Tj", box=box, premises=printed, synthesis="joint", Q=1, multiplier=multiplier
    )
    found = study.with_overrides({"observers.pio": joint}).design_part("pio")
    print(f"Gamma for a multiplier of {multiplier}: {found.joint.gamma:.4f}")
