"""Timing calls in turns, so that a noisy machine slows them alike."""

from collections.abc import Callable, Sequence
from statistics import median
from timeit import timeit


def medians_in_turns(calls: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """Return the median seconds of each call, after one turn to warm up."""
    turns = [[timeit(call, "gc.enable()", number=1) for call in calls] for _ in range(1 + repeats)]
    return [median(times) for times in zip(*turns[1:], strict=True)]
