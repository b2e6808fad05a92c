"""The default method's search when it has nothing to build on, as in `Planner.solve`."""
