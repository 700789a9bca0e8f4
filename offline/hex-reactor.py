"""Design the heat exchanger's observer bank, its state observer and its backstepping law."""

import numpy as np

import ftcopt
from ftcopt.control import Backstepping
from ftcopt.diagnosis import Bank, Kalman

study = ftcopt.Study(
    ftcopt.load_study("hex-reactor").plant,
    diagnosis={"noise": {"Tp": 0.05, "Tu": 0.05}},
    observers={
        # The bank leaves the wall uncorrected, or its two suspects would look alike.
        "bank": Bank(suspects={"hp": ["0.5 * hp", "hp"], "Tpin": [71, 81]}, gain=np.eye(3, 2)),
        "states": Kalman(observer="bank", gain=[[1, 0], [0, 1], [0.5, 0.5]]),
    },
    controllers={"law": Backstepping(chain=["Tp", "Tw", "Tu"], gains=1, observer="states")},
)
bank, states, law = map(study.design_part, ("bank", "states", "law"))
print("Inlet temperatures at which the bank has an observer:", bank.bounds["Tpin"])
print("Error poles of the bank:", bank.poles.round(3))
print("Error poles of the state observer:", states.poles.round(3))
print(f"Backstepping goes through {', '.join(law.chain)} to {law.input}, with gains:", law.gains)
