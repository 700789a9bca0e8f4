"""Benchmarks against peers: `python -m tests.benchmarks --help`. They are not tests."""
