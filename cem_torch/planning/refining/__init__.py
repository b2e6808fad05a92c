"""Refinement by gradients: sampling picks the basin, and a few steps of these finish the plan."""
