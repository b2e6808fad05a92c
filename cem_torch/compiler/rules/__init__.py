"""One table for each kind of torch operation, from its arguments to expressions."""
