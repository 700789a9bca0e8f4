"""Find a proved safe set for the T2 reactor, and put the published set to the same test."""

import ftcopt

proved = ftcopt.load_study("t2-proved").design().data["sets"]["proved"]
print(f"Area in (CA, T): {proved['volume']:.1f} K mol/L, {proved['evidence']}. It assumes that")
for assumption in proved["assumptions"]:
    print(f"  - {assumption}")

published = ftcopt.load_study("t2-refuted").design().data["sets"]["sos-on-the-plant"]
print(f"The published set, of area {published['volume']:.3f}, is {published['status']}:")
print(f"  {published['reason']}")
