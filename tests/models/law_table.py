"""The shared suite's rows for the laws beyond the normal and Student's t."""

ROWS = []
