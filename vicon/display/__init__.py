"""Models as mathematics, and results and reports as tables, in plain text and in Jupyter."""
