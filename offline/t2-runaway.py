"""Size the T2 reactor's switching threshold for several delays of the backup, and print it."""

import ftcopt

study = ftcopt.load_study("t2-runaway")
for delay in (0, 0.05, 0.2):
    design = study.with_overrides({"supervisor.delay": delay}).design()
    supervisor = design.data["supervisor"]["supervisor"]
    print(f"Delay {delay:4} h: start the backup at a margin of {supervisor['threshold']:.4f}")

(curve,) = supervisor["critical"]["f"]
print(f"The operating point has a margin of {supervisor['operating_point_margin']:.4f}.")
print(f"Under the worst disturbance, cooling alone withstands a step of {curve['bears']:.2f} K.")
