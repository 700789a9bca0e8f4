"""Let both reactors fail, and print the bound and the recovery region that are built online."""

import ftcopt

study = ftcopt.load_study("cstr-series")
point = study.design().operating_point
print("Operating point:", {name: round(value, 4) for name, value in point.items()})
found = study.simulate("delay-180s").summary["results"]["supervisor"]
for inlet, (low, high) in found["messages"][0]["bounds"].items():
    print(f"{inlet} stays between {low:.5g} and {high:.5g}")
region = found["decisions"][-1]["fallbacks"]["robust2"]["region"]
low, high = region["span"]["T2"]
print(f"Recovery region: V <= {region['level']:.4g}, T2 from {low:.0f} to {high:.0f} K")
print("Messages:", found["message_counts"])
