"""The native engine: one step of the model, traced to scalars and run as C over vector lanes.

The stages are `trace` (torch operations to `expressions`, by the tables in `pointwise` and
`structured`), `program` (the model's functions), `text` (C), `build`, and `engine` (the call).
"""
