"""Torch code as C. It knows nothing of planning or learning."""
