"""`describe`: summary statistics and tests of raw series, before any model is fitted."""
