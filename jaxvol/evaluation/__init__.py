"""Model choice and out-of-sample evaluation: `select`, `lr_test`, `rolling` and `compare`."""
