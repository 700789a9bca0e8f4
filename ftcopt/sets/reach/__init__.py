"""Guaranteed bounds on every solution of an uncertain differential equation."""
