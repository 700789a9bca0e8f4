"""Study files: reading them, running them, campaigns and replay."""
