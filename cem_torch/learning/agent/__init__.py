"""Learning by acting: a model, a policy and a value that are trained in it, and a planner."""
