"""Laws of the standardised residual."""
