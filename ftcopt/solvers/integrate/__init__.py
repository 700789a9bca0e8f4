"""The one door to CVODES, and the one table of Runge-Kutta schemes."""
