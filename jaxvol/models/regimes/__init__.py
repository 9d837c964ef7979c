"""Markov-switching models, whose parameters depend on an unobserved regime."""
