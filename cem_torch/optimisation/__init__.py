"""Optimisation: ask and tell, and the loop around them."""
