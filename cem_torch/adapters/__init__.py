"""Planners behind the interfaces of other libraries."""
