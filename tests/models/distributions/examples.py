"""Each distribution at usual and at awkward parameters, with its oracle."""

from typing import NamedTuple

import pytest

from jaxvol.models import (
    GED,
    BetaT,
    Distribution,
    GeneralisedBetaT,
    Normal,
    NormalMixture,
    SkewT,
    StudentT,
)
from tests.oracles import distributions as oracles


class Example(NamedTuple):
    dist: Distribution
    params: dict[str, float]
    oracle: object

    def __str__(self):
        return "-".join(map(str, [self.dist, *self.params.values()]))

    @property
    def truth(self):
        return self.oracle.at(self.params)

    @property
    def completed(self):
        return {**self.params, **self.dist.derive(self.params)}


def example(dist, oracle, *values):
    return Example(dist, dict(zip(oracle.shapes, map(float, values), strict=True)), oracle())


USUAL = [
    example(Normal(), oracles.Normal),
    example(StudentT(), oracles.StudentT, 5),
    example(SkewT(), oracles.SkewT, 6, -0.3),
    example(GED(), oracles.Ged, 1.3),
    example(NormalMixture(), oracles.TwoNormals, 0.8, 0.5),
    example(NormalMixture(3), oracles.ThreeNormals, 0.3, 0.6, 0.2, 0.9),
    example(BetaT(), oracles.BetaT, 2.5, 4),
    example(GeneralisedBetaT(), oracles.GeneralisedBetaT, 2, 3, 1.5),
]
AWKWARD = [
    example(StudentT(), oracles.StudentT, 2.3),
    example(SkewT(), oracles.SkewT, 2.3, 0.8),
    example(SkewT(), oracles.SkewT, 300, -0.9),
    example(GED(), oracles.Ged, 1.01),
    example(GED(), oracles.Ged, 20),
    example(NormalMixture(), oracles.TwoNormals, 0.999, 0.01),
    # SciPy's own density cancels far out in so heavy a tail.
    Example(BetaT(), {"a": 1.15, "b": 6.0, "c": 1.0}, oracles.GeneralisedBetaT()),
    example(BetaT(), oracles.BetaT, 40, 60),
    example(GeneralisedBetaT(), oracles.GeneralisedBetaT, 0.115, 1.15, 10),
    example(GeneralisedBetaT(), oracles.GeneralisedBetaT, 0.3, 30, 10),
    example(GeneralisedBetaT(), oracles.GeneralisedBetaT, 200, 2.2, 0.1),
]

every_distribution = pytest.mark.parametrize("example", USUAL, ids=str)
every_example = pytest.mark.parametrize("example", USUAL + AWKWARD, ids=str)
