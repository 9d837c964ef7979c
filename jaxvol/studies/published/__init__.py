"""Figures as the theses print them, by table. Nothing here was computed by us."""
