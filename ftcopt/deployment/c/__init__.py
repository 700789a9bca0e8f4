"""Writes a block as C99, with a header and a self-test."""
