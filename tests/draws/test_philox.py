"""The generator, interpreted and compiled."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from jaxvol.draws.rows import Streams, draw, empty_rows, philox, uniform
from jaxvol.draws.tables import UNIFORM
from jaxvol.estimation.engines import resolve_engine
from tests.oracles.draws import uniforms

# From Random123's known answers: the counter, the key and the result.
KNOWN = [
    "0 0 0 0  0 0  6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff " * 6 + "408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344  a4093822 299f31d0  d16cfe09 94fdcceb 5001e420 24126ea1",
]


@pytest.mark.parametrize("line", KNOWN)
def test_known_answers(line):
    low, high, pair, column, key0, key1, *expected = (int(word, 16) for word in line.split())
    philox(key1 << 32 | key0, high << 32 | low, pair, column, words := [0] * 4)
    assert words == expected


def test_a_uniform_is_never_zero_or_one():
    assert uniform(0, 0) == 1 - uniform(2**32 - 1, 2**32 - 1) == 2.0**-53


@pytest.mark.parametrize("name", ["simd", "xla", "gpu"])
@pytest.mark.parametrize("first_step", [0, 3])
def test_every_engine_draws_what_python_does(name, first_step):
    engine, lengths = resolve_engine(name, None), np.arange(70) % 6
    keys, per_key = [-(2**63) + 12345, 2**62 + 1], 2**33
    rows = empty_rows(engine, lengths, 2)
    draw(engine, rows, Streams(np.array(keys), per_key, per_key - 40), UNIFORM, 1, first_step)
    places = (divmod(per_key - 40 + i, per_key) for i in range(70))
    expected = [
        uniforms(keys[owner], number, first_step + length, 1)[first_step:]
        for (owner, number), length in zip(places, lengths.tolist(), strict=True)
    ]
    assert_array_equal(rows.on_host().rows[:, 1], np.concatenate(expected))


def test_steps_replicates_and_columns_are_independent():
    engine = resolve_engine("simd", None)
    rows = empty_rows(engine, np.full(1000, 500), 2)
    for column in range(2):
        draw(engine, rows, Streams(np.array([7]), 1000), UNIFORM, column)
    u = rows.rows.reshape(1000, 500, 2)
    for a, b in ((u[::2], u[1::2]), (u[:, ::2], u[:, 1::2]), (u[:, :, 0], u[:, :, 1])):
        counts = np.histogram2d(a.ravel(), b.ravel(), 30, [[0, 1]] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 0.001
