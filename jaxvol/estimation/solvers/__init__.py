"""Local solvers, and the multistart that runs them."""
