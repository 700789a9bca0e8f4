"""Stored results, their plots and the HTML report, from data alone."""

from ftcopt.report.data.folder import load_designs, load_results
from ftcopt.report.html.page import write_report
from ftcopt.report.results import Design, Result, Results

__all__ = ["Design", "Result", "Results", "load_designs", "load_results", "write_report"]
