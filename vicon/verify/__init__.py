"""Proofs and checks: monotonicity, convexity, residuals and regrets."""
