"""Design the tutorial's study and print its PI tunings, its safe set and the switching rule."""

import ftcopt

design = ftcopt.load_study("quadruple-tank").design()
print("Operating point:", {name: round(value, 3) for name, value in design.operating_point.items()})
for name in ("left", "right"):
    loop = design.data["controllers"][name]
    print(f"{name}: gain {loop['gain']:.3g}, integral time {loop['integral_time']:.3g} s")

safe, rule = design.data["sets"]["safe"], design.data["supervisor"]["supervisor"]
print(f"Safe set: {safe['status']}, {len(safe['b'])} faces, evidence {safe['evidence']}")
for assumption in safe["assumptions"]:
    print("  assumes that", assumption)
print(f"Margin of the operating point: {rule['operating_point_margin']:.3g}")
print(f"The backup starts at a margin of {rule['threshold']:.3g}")
