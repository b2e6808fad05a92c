"""The native engine: one step of the model, traced to scalars and run as C over vector lanes.

The stages are `trace` (torch operations to `expressions`, by tables of rules), `program`
(the model's functions), `text` (C), `build`, and `engine` (the call).
"""
