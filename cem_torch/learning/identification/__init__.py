"""Learning from logs: a model of measured inputs and outputs, judged by its free runs."""
