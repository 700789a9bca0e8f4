"""Describes a loop: signals, states and callbacks."""
