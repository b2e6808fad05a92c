"""What is asked: the settings, the model, the action space, the spline and the method."""
