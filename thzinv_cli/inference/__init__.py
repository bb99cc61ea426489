"""Priors, posteriors and solvers. Arrays only."""
