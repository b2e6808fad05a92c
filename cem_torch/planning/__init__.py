"""Model-predictive control by sampling."""
