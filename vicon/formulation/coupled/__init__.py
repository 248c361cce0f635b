"""Games with markets, states or generalised equilibria, restated as variational inequalities."""
