"""Equilibria as formulas in the parameters."""
