"""Other forms of a plant's equations, derived for particular methods."""
