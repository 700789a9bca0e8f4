"""Let both reactors fail, and follow the synthesis that the second one's supervisor does online."""

import ftcopt

study = ftcopt.load_study("cstr-series")
point = study.plant.operating_point.values
print(f"Steady T1 and T2: {point['T1']:.2f} {point['T2']:.2f}")

# The first unit predicts its own drift, and sends bounds on its outlet downstream.
found = study.simulate("delay-180s").summary["results"]["supervisor"]
for inlet, (low, high) in found["messages"][0]["bounds"].items():
    print(f"Bounds on {inlet}: {low:.5g} {high:.5g}")

# The second sizes its robust law for those bounds, which gives that law's region.
region = found["decisions"][-1]["fallbacks"]["robust2"]["region"]
print(f"Norm of the bounds' effect: {region['effect']:.4f}")
print("T2 in the recovery region: {:.0f} {:.0f}".format(*region["span"]["T2"]))
