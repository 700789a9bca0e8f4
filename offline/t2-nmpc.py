"""Design the T2 reactor's safe set, and a predictive controller whose plans stay inside it."""

import numpy as np

import ftcopt
from ftcopt.control import Expression, Nmpc
from ftcopt.sets import Admissible

reactor = ftcopt.load_study("t2-nmpc").plant
laws = {
    "Q": "Q.setpoint + 1e6 * (CA - CA.setpoint) + 7e6 * (T - T.setpoint)",
    "q": "q.setpoint + 100 * (CA - CA.setpoint) - 60 * (T - T.setpoint)",
}
mpc = Nmpc(sets=["sos"], sample_time=0.1, horizon=20, coordinates="scaled", Q=[0.01, 0.1])
sos = Admissible(
    controllers=["backup"],
    over_faults="largest",
    faults={"f": [0, 18]},
    disturbances={"w": 0},
    time_step=0.1,
)
backup = Expression(command=laws, continuous=True, active=False)
study = ftcopt.Study(reactor, controllers={"mpc": mpc, "backup": backup}, sets={"sos": sos})

found = study.design_part("mpc")
print(f"Area of the set: {study.design_part('sos').volume:.4f}")
print(f"Hours that a plan looks ahead: {found.horizon * found.prediction_step:g}")
print("Weights on CA and T in the plant's units:", *(f"{q:.4g}" for q in np.diag(found.Q)))
