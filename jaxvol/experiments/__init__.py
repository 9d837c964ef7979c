"""Monte Carlo experiments: `monte_carlo`, `MonteCarlo` and `Design`."""
