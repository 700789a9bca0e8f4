"""What the predictive controllers share."""
