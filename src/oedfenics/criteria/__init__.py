"""Design criteria and their estimators. Nothing here imports DOLFINx."""
