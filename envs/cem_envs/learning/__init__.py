"""The files of `cem-torch learn`, as tasks that `run` and `export` can plan with."""
