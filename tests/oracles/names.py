"""An oracle learns a model's orders from the names of its parameters."""

from functools import cache


def lagged(params, name):
    """Return (lag, value) for each parameter called `name[lag]`."""
    return [(lag, params[key]) for lag, key in _keys(tuple(params), name)]


def total(params, name):
    return sum(value for _, value in lagged(params, name))


@cache
def _keys(keys, name):
    return [(int(key[len(name) + 1 : -1]), key) for key in keys if key.startswith(f"{name}[")]
