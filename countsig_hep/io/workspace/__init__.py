"""Workspaces in pyhf's JSON: their sources, checks and patches, and the model built from them."""
