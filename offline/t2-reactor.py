"""Design the T2 reactor's safe set, its fault observer and its critical fault function."""

import ftcopt
from ftcopt.control import Expression
from ftcopt.diagnosis import Functional
from ftcopt.sets import Admissible
from ftcopt.supervisor import JustInTime

cooling = "Q.setpoint + 1e6 * (CA - CA.setpoint) + 7e6 * (T - T.setpoint)"
feed = "q.setpoint + 100 * (CA - CA.setpoint) - 60 * (T - T.setpoint)"
study = ftcopt.Study(
    ftcopt.load_study("t2-reactor").plant,
    controllers={
        "cooling": Expression(command={"Q": cooling}, continuous=True),
        "feed": Expression(command={"q": feed}, continuous=True, active=False),
    },
    observers={"overheat": Functional(rate=1)},
    # The states from which both laws together keep the limits when the feed is 18 K too hot.
    sets={
        "sos": Admissible(
            over_faults="largest", faults={"f": [0, 18]}, disturbances={"w": 0}, time_step=0.1
        )
    },
    supervisor=JustInTime(threshold=0.01, disturbances={"w": 0.05}, disturbance_lead=2),
)
print(f"Area of the set: {study.design_part('sos').volume:.4f}")
print("Parity vector on CA and T:", study.design_part("overheat").faults.f.beta[0, :2].round(4))

(curve,) = study.design_part("supervisor").critical.f
print(f"Largest step that never leaves the set under cooling alone: {curve.bears:.2f}")
print("Largest declared step, and the hours until it leaves:", curve.pairs[0].round(3))

for way in ("intersection", "varying"):
    found = study.with_overrides({"sets.sos.over_faults": way}).design_part("sos")
    print(f"Area with over_faults = {way}: {found.volume:.4f}")
