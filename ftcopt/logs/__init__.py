"""Recorded data, read into arrays."""
