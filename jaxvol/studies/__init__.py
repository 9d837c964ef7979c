"""Replications of published studies, through the public interface."""
