"""The bounds that the proof rules are made from: ranges, signs, curvature and definiteness."""
