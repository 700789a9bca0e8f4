"""Interval bounds, rounded outward, and proofs by branch and bound."""
