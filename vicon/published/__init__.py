"""The paper's recursions as printed, their compiled loop, and their theorems."""
