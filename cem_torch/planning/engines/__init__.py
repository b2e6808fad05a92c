"""The ways to run a planning step. Nothing outside this folder asks which one is running."""
