"""Write the third-order reactor in qLPV form, and certify the gains that the paper prints."""

import ftcopt
from ftcopt.diagnosis import Qlpv

built_in = ftcopt.load_study("qlpv-cstr3")
box = {"T": [300, 310], "Tj": [296, 310], "Cs": [0.5, 1], "Fj": [0, 50]}
study = ftcopt.Study(built_in.plant, observers={"pio": Qlpv(actuators="Fj", box=box)})
for premise in study.design_part("pio").form.premises:
    print(f"Range of the premise {premise.meaning}: {premise.min:.4g} {premise.max:.4g}")

# With the gains given, the LMIs look only for the matrix that certifies them.
printed = built_in.with_overrides(built_in.scenarios["fault-printed-gains"].set)
print(f"Slowest pole of the printed observer: {printed.design_part('pio').slowest_pole:.3f}")
print(f"Gamma of the printed feedback gain: {printed.design_part('ftc').gamma:.4f}")
