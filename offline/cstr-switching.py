"""Design the reactor's three bounded controllers and print their stability regions."""

import ftcopt

design = ftcopt.load_study("cstr-switching").design()
print("Operating point:", {name: round(value, 4) for name, value in design.operating_point.items()})
for name, region in design.sets.items():
    low, high = region.details["span"]["T"]
    print(f"{name}: V <= {region.level:.4g} ({region.evidence}), T from {low:.0f} to {high:.0f} K")
    print(f"  {region.reason}")
