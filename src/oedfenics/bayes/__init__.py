"""Priors, noise, the inverse problem, its information factor and its posterior."""
