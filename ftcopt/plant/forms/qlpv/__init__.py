"""The quasi-LPV form of a plant."""
