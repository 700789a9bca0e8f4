"""Plots of stored results, as SVG or on Matplotlib axes."""
