"""The report on a given point: its residual, its dual gap and the players' regrets."""
