"""Supervisors and the physical limit. Studies name them by `kind`."""
