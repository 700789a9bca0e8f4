"""Stored results, their plots and the HTML report, from data alone."""

from ftcopt.report.html.page import write_report
from ftcopt.report.results import Design, Result, Results, load_designs, load_results

__all__ = ["Design", "Result", "Results", "load_designs", "load_results", "write_report"]
