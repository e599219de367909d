"""The phantom, Monte Carlo runs and prediction."""
