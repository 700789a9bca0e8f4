"""Design the T2 reactor's safe set, observer and critical fault function, and print them."""

import ftcopt

study = ftcopt.load_study("t2-reactor")
design = study.design()

sos = design.sets["sos"]
print(f"Safe operating set: area {sos.volume:.4f} K mol/L; {sos.reason}")

observer = design.data["observers"]["overheat"]["faults"]["f"]
print(f"Parity vector on (CA, T): {observer['beta'][0][0]:.3f}, {observer['beta'][0][1]:.4f}")

(curve,) = design.data["supervisor"]["supervisor"]["critical"]["f"]
print(f"Cooling alone withstands {curve['bears']:.2f} K. Larger steps leave the set:")
for size, time in curve["pairs"][::3]:
    print(f"  {size:5.2f} K after {time:.2f} h")

print("The set with the backup on, for each way to treat faults of 0 to 18 K:")
for way in ("largest", "intersection", "varying"):
    variant = study.with_overrides({"sets.sos.over_faults": way, "supervisor": False})
    found = variant.design().sets["sos"]
    print(f"  {way:12} area {found.volume:.4f}, invariant: {found.details['invariant']}")
