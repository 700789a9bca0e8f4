"""Observers and detectors. Studies name them by `kind`."""
