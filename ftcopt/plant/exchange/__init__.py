"""Models from and to CasADi, do-mpc and python-control."""
