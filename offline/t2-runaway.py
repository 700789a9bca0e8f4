"""Size the margin at which the T2 reactor's backup must start, for several delays of the backup."""

import ftcopt
from ftcopt.supervisor import JustInTime

study = ftcopt.load_study("t2-runaway")
for delay in (0, 0.05, 0.2):
    # The threshold is the margin that the worst fault can take away in a sample and the delay.
    rule = study.with_overrides({"supervisor": JustInTime(delay=delay)}).design_part("supervisor")
    print(f"Threshold for a delay of {delay} h: {rule.threshold:.4f}")
