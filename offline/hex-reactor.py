"""Design the heat exchanger's observer bank and backstepping law, and print what they are."""

import numpy as np

import ftcopt

design = ftcopt.load_study("hex-reactor").design()
print("Operating point:", {name: round(value, 3) for name, value in design.operating_point.items()})
law, bank = design.data["controllers"]["main"], design.data["observers"]["bank"]
print(f"Backstepping through {', '.join(law['chain'])} to {law['input']}, gains {law['gains']}")
for name, bounds in bank["bounds"].items():
    print(f"Observers for {name} at {np.round(bounds, 1)}")
print(f"The suspects' steady effects lie {bank['least_angle']:.0f} degrees apart")
for name, observer in design.data["observers"].items():
    print(f"Error poles of {name}: {np.round(observer['poles'], 3)}")
