"""Both engines on ragged batches, and what they refuse."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxvol_kernels import Order, Panel, SimdEngine, Stage, XlaEngine
from jaxvol_kernels.threads import parallel_map
from tests.compiling import in_double_precision
from tests.kernels.recursions import Smoother, smoother_batch

SMOOTHER = Smoother()
both_engines = pytest.mark.parametrize("engine", [SimdEngine(), XlaEngine()], ids=["simd", "xla"])
batches = st.builds(
    smoother_batch, st.lists(st.integers(0, 40), min_size=1, max_size=40), st.integers(0, 99)
)


@dataclass(frozen=True, eq=False)
class Counted:
    """Counts how often it is traced. Each instance is a new recursion to the engines."""

    traces: list = field(default_factory=list)

    def stages(self):
        self.traces.append(None)
        return (Stage(lambda params, *_: (params[0], ()), lambda p, _, row: ((), (p * row[0],))),)


@settings(max_examples=40)
@given(batches)
@example(smoother_batch([0]))
@example(smoother_batch([0, 7, 0, 1, 5, 6, 0, 40, 4]))
def test_ragged_batches_agree_with_a_plain_loop_and_across_engines(batch):
    params, panel = batch
    series = np.split(panel.rows, panel.offsets[1:])
    paths = list(map(SMOOTHER.by_loop, params, panel.constants[:, 0], series))
    totals = []
    for engine in (SimdEngine(), XlaEngine()):
        assert_allclose(
            engine.paths(SMOOTHER, params, panel).outputs, np.vstack(paths), 1e-12, 1e-12
        )
        totals.append(engine.totals(SMOOTHER, params, panel, Order.SCORES))
        assert_allclose(totals[-1].value, [path[:, 0].sum() for path in paths], 1e-12, 1e-12)
    for simd, xla in zip(*totals, strict=True):
        assert_allclose(simd, xla, rtol=1e-10, atol=1e-10, equal_nan=False)


@settings(max_examples=40)
@given(batches, st.lists(st.integers(0, 39), min_size=1), st.sampled_from(Order))
def test_simd_results_are_bitwise_independent_of_the_batch(batch, picks, order):
    params, panel = batch
    picks = np.array(picks) % len(panel)
    whole = SimdEngine().totals(SMOOTHER, params, panel, order)
    part = SimdEngine().totals(SMOOTHER, params[picks], panel.take(picks), order)
    for found, expected in zip(part, whole, strict=True):
        assert_array_equal(found, expected[picks])


@both_engines
def test_the_last_state_is_that_after_each_series_own_last_row(engine):
    params, panel = smoother_batch([0, 7, 1, 40, 0, 5, 6, 2, 33, 4, 19])
    expected = []
    for row, constant, rows in zip(
        params, panel.constants[:, 0], np.split(panel.rows, panel.offsets[1:]), strict=True
    ):
        centre, _, weight = row
        lags = [*weight * (rows[::-1, 0] - centre), 0.0, 0.0][:2]
        level = SMOOTHER.by_loop(row, constant, rows)[-1, 1] if len(rows) else constant
        expected.append([*lags, level])
    assert_allclose(engine.paths(SMOOTHER, params, panel).state, expected, rtol=1e-12)


@both_engines
def test_nan_in_one_series_does_not_reach_the_others(engine):
    params, panel = smoother_batch([9, 30, 3, 12])
    clean = engine.totals(SMOOTHER, params, panel, Order.SCORES)
    panel = replace(panel, rows=panel.writable_rows())
    panel.rows[9:39] = np.nan
    for found, expected in zip(
        engine.totals(SMOOTHER, params, panel, Order.SCORES), clean, strict=True
    ):
        assert np.isnan(found[1]).all()
        assert_array_equal(found[[0, 2, 3]], expected[[0, 2, 3]])


def test_threads_change_no_bit():
    params, panel = smoother_batch(np.arange(1, 100) * 60)
    one, several = SimdEngine(threads=1), SimdEngine(threads=3)
    assert_array_equal(
        several.paths(SMOOTHER, params, panel).outputs, one.paths(SMOOTHER, params, panel).outputs
    )
    totals = (engine.totals(SMOOTHER, params, panel, Order.SCORES) for engine in (several, one))
    for found, expected in zip(*totals, strict=True):
        assert_array_equal(found, expected)


@both_engines
@pytest.mark.parametrize(
    "order", [Order.VALUE, Order.GRADIENT, Order.HESSIAN, Order.OUTER], ids=str
)
def test_a_lower_order_is_a_part_of_the_highest(engine, order):
    params, panel = smoother_batch([20, 3, 11])
    full = engine.totals(SMOOTHER, params, panel, Order.SCORES)
    found = engine.totals(SMOOTHER, params, panel, order)
    kept = {Order.OUTER: [0, 1, 3]}.get(order, range(order + 1))
    for rank, array in enumerate(found):
        assert_allclose(array, full[rank] if rank in kept else np.empty((3, 0)), rtol=1e-12)


@both_engines
def test_an_empty_batch(engine):
    params, panel = smoother_batch([])
    totals = engine.totals(SMOOTHER, params, panel, Order.SCORES)
    assert [total.shape for total in totals] == [(0,), (0, 3), (0, 3, 3), (0, 3, 3)]
    assert len(engine.paths(SMOOTHER, params, panel).outputs) == 0


@both_engines
def test_the_traceable_total_keeps_double_precision(engine):
    params, panel = smoother_batch([20, 3, 11])
    expected = SimdEngine().totals(SMOOTHER, params, panel, Order.GRADIENT)
    both = jax.vmap(jax.value_and_grad(engine.traceable(SMOOTHER, panel)))
    value, gradient = in_double_precision(both, params[::-1], np.array([2, 1, 0]))
    assert_allclose(value[::-1], expected.value, rtol=1e-12)
    assert_allclose(gradient[::-1], expected.gradient, rtol=1e-12)


def traces_after_each(engine, shapes):
    recursion, counts = Counted(), []
    for count, length in shapes:
        engine.totals(recursion, *smoother_batch([length] * count), Order.VALUE)
        counts.append(len(recursion.traces))
    return counts


def test_a_new_shape_never_recompiles_simd():
    assert traces_after_each(SimdEngine(), [(1, 5), (3, 2000), (100, 17), (9, 0)]) == [1] * 4


def test_xla_buckets_shapes():
    shapes = [(1, 50), (3, 900), (4, 170), (5, 100), (64, 1000), (20, 1100), (31, 1500)]
    assert traces_after_each(XlaEngine(threads=1), shapes) == [1, 1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rows": np.zeros((5, 2), np.float32)}, TypeError, "rows must be.*float64"),
        ({"rows": np.zeros((5, 2), ">f8")}, TypeError, "rows must be.*float64"),
        ({"rows": [[0.0, 0.0]] * 5}, TypeError, "rows must be a NumPy array"),
        ({"rows": np.zeros(5)}, ValueError, "rows must have shape"),
        ({"rows": np.zeros((5, 2), order="F")}, ValueError, "contiguous"),
        ({"rows": np.zeros((10, 2))[::2]}, ValueError, "contiguous"),
        ({"rows": np.zeros((4, 2))}, ValueError, "within the 4 rows"),
        ({"offsets": np.array([0, 2], np.int32)}, TypeError, "offsets must be.*int64"),
        ({"offsets": np.array([-1, 2])}, ValueError, "within"),
        ({"offsets": np.array([0, 2**63 - 1])}, ValueError, "within"),
        ({"lengths": np.array([2, -1])}, ValueError, "within"),
        ({"lengths": np.array([2, 2**63 - 1])}, ValueError, "within"),
        ({"lengths": np.array([2])}, ValueError, "lengths must have shape"),
        ({"constants": np.zeros((3, 1))}, ValueError, "constants must have shape"),
    ],
)
def test_a_malformed_panel_is_refused(change, error, message):
    _, panel = smoother_batch([2, 3])
    with pytest.raises(error, match=message):
        replace(panel, **change)


@both_engines
@pytest.mark.parametrize(
    ("params", "error"),
    [(np.zeros((2, 3), np.float32), TypeError), (np.zeros((3, 3)), ValueError)],
    ids=["dtype", "count"],
)
def test_malformed_params_are_refused(engine, params, error):
    with pytest.raises(error, match="params must"):
        engine.totals(SMOOTHER, params, smoother_batch([2, 3])[1], Order.VALUE)


@pytest.mark.parametrize(
    ("field", "value"), [("lengths", 4), ("lengths", -1), ("offsets", -1), ("offsets", 2**63 - 1)]
)
def test_extents_are_checked_again_before_the_rows_are_read(field, value):
    params, panel = smoother_batch([2, 3])
    getattr(panel, field)[1] = value
    with pytest.raises(ValueError, match="within the 5 rows"):
        SimdEngine().totals(SMOOTHER, params, panel, Order.VALUE)
    with pytest.raises(ValueError, match="within the 5 rows"):
        SimdEngine().paths(SMOOTHER, params, panel)


def test_strided_params_and_indices_are_read_correctly():
    params, panel = smoother_batch([4, 9, 2, 7, 5, 3])
    expected = SimdEngine().totals(SMOOTHER, params, panel, Order.VALUE).value[::-2]
    strided = Panel(panel.rows, panel.offsets[::-2], panel.lengths[::-2], panel.constants[::-2])
    found = SimdEngine().totals(SMOOTHER, np.asfortranarray(params)[::-2], strided, Order.VALUE)
    assert_array_equal(found.value, expected)


def test_a_parallel_map_may_call_another():
    def inner(x):
        return sum(parallel_map(abs, [x, -x], 2))

    with ThreadPoolExecutor(1) as outside:
        assert outside.submit(parallel_map, inner, [1, 2, 3], 2).result(60) == [2, 4, 6]
