"""How a method joins the closed loop."""
