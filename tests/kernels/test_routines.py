"""Compiled Python loops do what Python does, and machine code is cached safely."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol._util import small_linalg
from jaxvol_kernels import SimdEngine, Subroutine, compiled
from jaxvol_kernels.native import cache
from tests.checks import assert_identical, dirty_returns, garch_series


class Matrices(NamedTuple):
    given: np.ndarray
    inverses: np.ndarray
    vectors: np.ndarray


def decompose(work, start, stop):
    definite = 0
    for i in range(start, stop):
        definite += small_linalg.invert(work.given[i], work.inverses[i])
        small_linalg.diagonalise(work.given[i], work.vectors[i])
    return definite


@pytest.mark.parametrize("size", [1, 2, 7])
def test_compiled_algebra_equals_lapack(size):
    roots = np.random.default_rng(size).normal(size=(20, size, size))
    matrices = roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(size)
    matrices[10:, 0, 0] *= -1
    work = Matrices(matrices.copy(), np.zeros_like(roots), np.zeros_like(roots))
    assert compiled(decompose, work)(0, 20) == 10
    assert_allclose(work.inverses[:10], np.linalg.inv(matrices[:10]), atol=1e-11)
    values = np.diagonal(work.given, axis1=1, axis2=2)
    assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), atol=1e-12)
    assert_allclose(work.vectors @ matrices, values[:, :, None] * work.vectors, atol=1e-12)


@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
@pytest.mark.parametrize(("model", "status"), [("gjr+t", "boundary"), ("egarch", "max_iter")])
@dirty_returns
def test_the_compiled_solver_equals_its_python_to_the_bit(model, status, monkeypatch):
    """Python also checks every index, which the machine code does not."""
    noise = np.random.default_rng(0).standard_t(3, 300)
    data = np.column_stack([garch_series(1, 300), noise, np.where(noise > 0, noise, 0.0)])
    expected = jv.fit(data, model, zeros="keep")

    class Interpreted:
        width = 2

        def __init__(self, subroutine):
            vars(self).update(vars(subroutine))
            self.engine = SimdEngine(single=subroutine.in_float32)

        def __call__(self, items, first, count):
            rows = items[first : first + count]
            params, panel = self.params[rows], self.panel.take(rows)
            if isinstance(self.source, tuple):
                parts = self.engine.totals(self.source[0], params, panel, self.source[1])
            else:
                parts = self.source(params, panel.constants)
            self.results[rows] = np.hstack([part.reshape(count, -1) for part in parts])
            return 0

    def in_python(work):
        if isinstance(work, tuple):
            return type(work)(*map(in_python, work))
        return Interpreted(work) if isinstance(work, Subroutine) else work

    @np.errstate(all="ignore")
    def run(engine, batch):
        batch.routine(in_python(batch.work), 0, len(batch.rows))

    monkeypatch.setattr(SimdEngine, "run", run)
    assert_identical(jv.fit(data, model, zeros="keep"), expected)
    assert status in set(expected.status)


def with_while_loop(work, a, b):
    while a < b:
        a += 1
    return a


def with_stepped_range(work, a, b):
    total = 0
    for i in range(a, b, 2):
        total += i
    return total


def remainder(work, a, b):
    return a % b


def test_a_remainder_is_pythons():
    routine = compiled(remainder, Matrices(*np.zeros((3, 2, 2, 2))))
    pairs = [(a, b) for a in range(-7, 8) for b in (-3, 1, 3)]
    assert [routine(a, b) for a, b in pairs] == [a % b for a, b in pairs]


def test_what_cannot_be_compiled_is_refused():
    cube = np.zeros((2, 2, 2))
    with pytest.raises(NotImplementedError, match="Cannot compile this syntax: while"):
        compiled(with_while_loop, Matrices(cube, cube, cube))
    with pytest.raises(NotImplementedError, match="Cannot compile this syntax: for"):
        compiled(with_stepped_range, Matrices(cube, cube, cube))
    for wrong in (cube.astype(np.float32), cube[:, ::-1]):
        with pytest.raises(TypeError, match="C-contiguous arrays of float64"):
            compiled(decompose, Matrices(wrong, cube, cube))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path / "code"))
    return tmp_path / "code"


def test_damaged_code_is_not_fetched(folder):
    cache.store("key", b"code")
    assert_array_equal([cache.fetch("key"), cache.fetch("other")], [b"code", None])
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert cache.fetch("key") is None


def test_a_folder_that_others_may_write_is_not_used(folder):
    cache.store("key", b"code")
    folder.chmod(0o775)
    cache.store("other", b"code")
    assert cache.fetch("key") is None
    assert len(list(folder.iterdir())) == 1


def test_the_cache_is_bounded_and_can_be_off_or_unwritable(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MAX_BYTES", 500)
    for key in range(10):
        cache.store(str(key), bytes(100))
    assert len(list(folder.iterdir())) == 3
    for setting in ("", str(next(folder.iterdir()) / "below a file")):
        monkeypatch.setenv(cache.FOLDER_VARIABLE, setting)
        cache.store("key", b"code")
        assert cache.fetch("key") is None
