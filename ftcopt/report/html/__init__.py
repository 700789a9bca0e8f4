"""The HTML report, and the folder that it is written to."""
