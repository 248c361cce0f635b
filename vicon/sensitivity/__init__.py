"""Derivatives of a solution in a parameter: `Result.derivative`."""
