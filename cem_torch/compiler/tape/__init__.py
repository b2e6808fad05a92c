"""A loss and its gradient, recorded once and replayed as one C function."""
