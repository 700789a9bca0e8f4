"""Results as plain records and files."""
