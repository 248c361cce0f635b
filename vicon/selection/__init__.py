"""The set of all equilibria, and the global choice among them."""
