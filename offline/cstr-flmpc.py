"""Linearise the reactor by feedback through each of its inputs, and design the MPC for the rest."""

import ftcopt
from ftcopt.control import Flmpc

reactor = ftcopt.load_study("cstr-flmpc").plant
print("Steady T and CA:", reactor.operating_point.x[:2].round(3))

for driven, held in (("Q", "CA"), ("TA0", "CA"), ("CA0", "T")):
    # The linearising law leaves y + 10 y' + 2 y'' = v, and the MPC plans the moves of v.
    mpc = Flmpc(
        inputs=[driven],
        output=held,
        coefficients=[1, 10, 2],
        prediction_horizon=20,
        control_horizon=3,
        output_weight=1,
        move_weight=1,
        offset_free=False,
    )
    found = ftcopt.Study(reactor, controllers={"mpc": mpc}).design_part("mpc")
    print(f"{driven} holds {held} with relative degree:", found.relative_degrees[0])
    print("  gain of the free move on (y, y', previous v):", found.K[0].round(6))
    print(f"  spectral radius of the linearised loop: {found.radius:.4f}")
