"""Wraps exported C as an FMU for co-simulation, by FMI 2.0."""
