"""The native engine: a whole step as one C call, with the model run over vector lanes.

`program` traces the model's functions, `source` joins them to the runtime in c/, `kernel` makes the
call, `check` holds a new build to torch, and `engine` keeps the build true to the model.
"""
