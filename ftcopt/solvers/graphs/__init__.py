"""Building, walking and compiling CasADi graphs."""
