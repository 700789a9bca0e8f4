"""Design the second-order reactor's observer and gain, then repeat the paper's joint synthesis."""

import numpy as np

import ftcopt

study = ftcopt.load_study("qlpv-cstr2")
design = study.design().data
observer, law = design["observers"]["pio"], design["controllers"]["ftc"]
for premise in observer["form"]["premises"]:
    print("Premise {name} lies in {min:.4g} to {max:.4g}".format(**premise))
print("H at each vertex:", np.round(observer["H"], 3).squeeze().tolist())
print("K:", np.round(law["K"], 3).tolist(), f"with gamma = {law['gamma']:.4f}")

paper = {
    "controllers.ftc": False,
    "observers.pio.premises": {"r": {"value": "r", "min": 0.011, "max": 0.142}},
    "observers.pio.synthesis": "joint",
    "observers.pio.Q": 1,
}
for multiplier in (1, 10, 20, 100):
    variant = study.with_overrides(paper | {"observers.pio.multiplier": multiplier})
    joint = variant.design().data["observers"]["pio"]["joint"]
    print(f"Theorem 1, lambda = {multiplier}: gamma = {joint['gamma']:.4f}")
