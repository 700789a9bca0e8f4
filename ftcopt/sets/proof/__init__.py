"""Proofs of invariance, and the search for runs that contradict them."""
