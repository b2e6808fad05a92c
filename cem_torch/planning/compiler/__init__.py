"""Rewrites of the traced graph. Importing them loads the compiler, which is slow."""
