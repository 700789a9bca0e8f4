"""Design the reactor's three FLMPC configurations and print what the linearising law leaves."""

import numpy as np

import ftcopt

design = ftcopt.load_study("cstr-flmpc").design()
print("Operating point:", {name: round(value, 4) for name, value in design.operating_point.items()})
for name in ("heat", "feed-temperature", "feed-concentration"):
    found = design.data["controllers"][name]
    [output], [degree], [target] = found["outputs"], found["relative_degrees"], found["inputs"]
    print(f"{name}: {target} holds {output}, with relative degree {degree}")
    print(f"  A = {np.round(found['A'], 6).tolist()}, B = {np.round(found['B'], 6).tolist()}")
    print(f"  free move: dv = -{np.round(found['K'][0], 6)} (y, y', previous v)")
    print(f"  spectral radius of the linearised loop: {found['radius']:.4f}")
