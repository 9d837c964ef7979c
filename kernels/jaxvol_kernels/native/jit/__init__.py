"""A just-in-time compiler for a small subset of Python: scalar loops over arrays."""
