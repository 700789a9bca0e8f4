"""Runs a loop."""
