"""Numerical tools that know no plant."""
