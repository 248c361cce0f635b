"""Solving one model at many values of its parameters, here or on an executor."""
