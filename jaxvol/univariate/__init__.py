"""`fit`, `filter` and `load`, and the `Fit` that they return."""
