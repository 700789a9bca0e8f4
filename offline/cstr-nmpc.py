"""Design the reactor's three predictive controllers and print their horizons and weights."""

import numpy as np

import ftcopt

design = ftcopt.load_study("cstr-nmpc").design()
print("Operating point:", {name: round(value, 4) for name, value in design.operating_point.items()})
for name, found in design.data["controllers"].items():
    print(f"{name}: {found['horizon']} steps of {found['prediction_step']:g} h")
    print(f"  weight on the moves of {found['inputs'][0]}: {found['move_weight'][0][0]:.3g}")
    print(f"  terminal weight on T, CA, CB: {np.diag(found['terminal_weight']).round(3)}")
    print(f"  gain of its backup law: {np.round(found['K'][0], 3)}")
