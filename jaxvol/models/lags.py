"""Orders and lists of lags."""

from collections.abc import Iterable

from jaxvol._util.validation import require_count

Lags = tuple[int, ...]
LagOrder = int | Iterable[int]

MAX_LAG = 400


def as_lags(name: str, order: LagOrder, minimum: int = 0) -> Lags:
    """Return lags 1 to `order`, or the listed ones in rising order."""
    lags: range | list[int]
    if isinstance(order, Iterable) and not isinstance(order, str):
        lags = sorted(require_count(f"each lag in {name}", lag) for lag in order)
        if len(set(lags)) < len(lags):
            raise ValueError(f"{name} repeats a lag in {lags}: list each once.")
        if len(lags) < minimum:
            raise ValueError(f"{name} must list at least {minimum} lag.")
    else:
        lags = range(1, require_count(name, order, minimum) + 1)
    if lags and lags[-1] > MAX_LAG:
        raise ValueError(f"{name} reaches lag {lags[-1]}: keep to {MAX_LAG} or less.")
    return tuple(lags)


def lags_text(lags: Lags) -> str:
    if lags == tuple(range(1, len(lags) + 1)):
        return str(len(lags))
    return f"[{','.join(map(str, lags))}]"
