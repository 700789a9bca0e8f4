"""A released path to :mod:`ftcopt.monitoring`."""

from ftcopt.exports import on_first_use

__all__ = ["Monitor", "replay"]  # noqa: F822
__getattr__ = on_first_use(__name__, {"Monitor": "monitoring", "replay": "monitoring"})
