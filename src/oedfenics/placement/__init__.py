"""Searches, penalties, bounds and constraints. Nothing here imports DOLFINx."""
