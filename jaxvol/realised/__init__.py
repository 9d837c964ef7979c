"""Realised measures of variance, and the HAR models of them: `jv.realised`."""

__all__: list[str] = []
