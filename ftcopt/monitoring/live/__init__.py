"""Watches a plant over OPC UA. Only `client`, `polling` and `server` need asyncua."""
