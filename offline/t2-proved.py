"""Put an operating envelope of the T2 reactor to a proof, for two ranges of the fault."""

import ftcopt
from ftcopt.control import Expression
from ftcopt.sets import Polytope

laws = {
    "Q": "Q.setpoint + 1e6 * (CA - CA.setpoint) + 7e6 * (T - T.setpoint)",
    "q": "q.setpoint + 100 * (CA - CA.setpoint) - 60 * (T - T.setpoint)",
}
reactor = ftcopt.load_study("t2-proved").plant

# The reaction turns CA into heat, so it leaves T + g CA as it is. The envelope is a band in that.
g = -reactor.parameters["dH1"] / reactor.parameters["rhoCp"]
A, b = [[1, 0], [-1, 0], [g, 1], [-g, -1]], [0.7, 0, 479.9, -456]

for hottest in (30, 31):
    envelope = Polytope(
        A=A, b=b, variables=["CA", "T"], assume={"CS": [0, 10]}, faults={"f": [0, hottest]}
    )
    study = ftcopt.Study(
        reactor, controllers={"backup": Expression(command=laws)}, sets={"e": envelope}
    )
    found = study.design_part("e")
    print(f"Up to {hottest} K the envelope is {found.status}: {found.reason}")
print(f"Area of the envelope: {found.volume:.2f}")
