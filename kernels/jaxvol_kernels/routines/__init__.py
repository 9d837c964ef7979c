"""Routines: plain Python loops over small arrays, lowered once for every back end."""
