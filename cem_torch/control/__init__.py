"""Around a planner: making a model, estimating its state, and running the closed loop."""
