"""Rare events and expectations, by importance sampling in float64 and log space."""
