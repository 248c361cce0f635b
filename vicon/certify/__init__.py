"""The checker, which alone makes claims. It is handed evidence, and solves nothing."""
