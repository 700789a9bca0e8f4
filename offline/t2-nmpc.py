"""Design the T2 reactor's safe set and the predictive controller that keeps to it."""

import numpy as np

import ftcopt

design = ftcopt.load_study("t2-nmpc").design()
sos, mpc = design.sets["sos"], design.data["controllers"]["mpc"]
print(f"Safe operating set: {len(sos.b)} faces, area {sos.volume:.4f} K mol/L ({sos.evidence})")
print(f"Plans of {mpc['horizon']} steps of {mpc['prediction_step']:g} h")
for key, names in (("Q", "CA, T"), ("terminal_weight", "CA, T"), ("R", "Q, q")):
    print(f"{key} on {names}:", *(f"{value:.4g}" for value in np.diag(mpc[key])))
