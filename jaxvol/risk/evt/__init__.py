"""Extreme value theory (EVT): generalised Pareto tails, by peaks over threshold."""
