"""From JAX functions to scalar expressions and their derivatives."""
