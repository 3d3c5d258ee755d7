"""Thin commands over the Python API: each module has `add_arguments` and `run`."""
