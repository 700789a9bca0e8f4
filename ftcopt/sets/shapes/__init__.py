"""The geometry of polytopes and level sets."""
