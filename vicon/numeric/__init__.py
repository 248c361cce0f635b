"""Operators and convex sets as arrays."""
