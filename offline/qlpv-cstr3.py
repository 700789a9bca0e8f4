"""Design the third-order reactor's observer and gain, and certify the gains that are printed."""

import numpy as np

import ftcopt

study = ftcopt.load_study("qlpv-cstr3")
printed = study.with_overrides(study.scenarios["fault-printed-gains"].set)
for title, variant in (("Default design", study), ("Printed form and gains", printed)):
    design = variant.design().data
    observer, law = design["observers"]["pio"], design["controllers"]["ftc"]
    print(title)
    for premise in observer["form"]["premises"]:
        note = " (not measured)" if premise["unmeasured"] else ""
        print("  premise {meaning} lies in {min:.4g} to {max:.4g}".format(**premise) + note)
    print(f"  slowest observer pole {observer['slowest_pole']:.3f} per min")
    print("  K:", np.round(law["K"], 3).tolist(), f"with gamma = {law['gamma']:.4f}")
