"""Give each of the reactor's inputs a bounded Lyapunov law, and find its stability region."""

import numpy as np

import ftcopt
from ftcopt.control import BoundedLyapunov
from ftcopt.sets import Lyapunov

reactor = ftcopt.load_study("cstr-switching").plant

# The input, the output that it holds, and the P of V = z'Pz, where z is that output and its rate.
configurations = [
    ("Q", "CA", np.array([[1, 0.2], [0.2, 1]])),
    ("TA0", "CA", np.array([[20, 4], [4, 1]])),
    ("CA0", "T", np.array([[73, 3], [3, 1]])),
]
for driven, held, P in configurations:
    law = BoundedLyapunov(
        inputs=[driven], output=held, P=P, coordinates="relative", decay_weight=0.001
    )
    # The largest level of V within which the law respects its limits. The study also proves it.
    study = ftcopt.Study(
        reactor, controllers={"law": law}, sets={"region": Lyapunov(evidence="sampled")}
    )
    region = study.design_part("region")
    print(f"Level of V under {driven}: {region.level:.4g}")
    print("  T in that region: {:.0f} {:.0f}".format(*region.details["span"]["T"]))
