"""A leader's choice of parameters, and a selection under constraints."""
