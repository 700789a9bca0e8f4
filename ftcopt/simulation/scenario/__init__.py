"""What happens to the plant in one run."""
