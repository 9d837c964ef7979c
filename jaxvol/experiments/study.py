"""Monte Carlo experiments: a grid of designs and sample sizes, against estimators and tests."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool, require_choice, require_count, require_probability
from jaxvol.data.dataset import Dataset, grouped_index
from jaxvol.data.inputs import GivenInputs
from jaxvol.estimation.covariances import COVARIANCE_KINDS
from jaxvol.estimation.engines import resolve_engine
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.job import FitSpec
from jaxvol.experiments.cells import (
    Cell,
    Resumption,
    Stored,
    has_mended_default,
    with_implied_method,
)
from jaxvol.experiments.designs import Design
from jaxvol.experiments.results import (
    BatchEstimator,
    Results,
    Statistics,
    aligned,
    flatten,
    quantiles,
    rate,
    summarise,
)
from jaxvol.models.model import Model, as_model
from jaxvol.parallel.executors import Task
from jaxvol.parallel.fingerprints import JobKey, manifest, settings_digest, users_identity
from jaxvol.parallel.runner import Runner, Work
from jaxvol.plotting.cross_section import distributions
from jaxvol.univariate.fitting import plan
from jaxvol.warnings import ConvergenceWarning, muted, some_of, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVELS = ("design", "n_obs", "estimator")
_Key = tuple[Any, ...]
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e-\d+)?")


class _Quantity(NamedTuple):
    """The usable values of one quantity in one cell of the grid, and their standard errors."""

    name: str
    values: Floats
    errors: Floats
    truth: float
    failed: int


class MonteCarlo:
    """The outcome of `monte_carlo`. Tables have the rows (design, n_obs, estimator, quantity).

    Each statistic is followed by its Monte Carlo standard error, as NAME_se. A replicate that
    failed, or gave no finite value, counts in `failed` and in no statistic.

    Examples:
        >>> import jaxvol as jv
        >>> from functools import partial
        >>> noise = jv.Design(lambda rng, n_obs: rng.normal(size=n_obs))
        >>> test = partial(jv.breaks.cusum, method="it")
        >>> study = jv.monte_carlo(noise, {"it": test}, n_obs=200, replicates=1000, seed=0)
        >>> study.rejections(0.05)["5%"].round(2).tolist()
        [0.05]
    """

    def __init__(self, designs: dict[Any, Design], cells: dict[_Key, list[Results]]) -> None:
        # A cell's chunks stay apart, since joining them would double a large study's memory.
        self._designs, self._cells = designs, {key: aligned(parts) for key, parts in cells.items()}
        self._succeeded = {
            key: np.concatenate([part.succeeded for part in parts]) for key, parts in cells.items()
        }

    def __repr__(self) -> str:
        table = self.summary().dropna(axis=1, how="all")
        shown = table.loc[:, ~table.columns.str.endswith("_se") & (table.columns != "intervals")]
        return shown.to_string(float_format="{:.4g}".format, max_rows=200)

    @property
    def results(self) -> pd.DataFrame:
        """One row for each replicate and quantity: its value, std_error and status."""
        tables = []
        for key, parts in self._cells.items():
            replicates, quantities, values, errors, status = Results.join(parts)
            columns = {
                **dict(zip(_LEVELS, ([label] * values.size for label in key), strict=True)),
                "replicate": replicates.repeat(len(quantities)),
                "quantity": np.tile(np.array(quantities, dtype=object), len(values)),
                "value": values.ravel(),
                "std_error": errors.ravel(),
                "status": np.asarray(status, dtype=object).repeat(len(quantities)),
            }
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    @property
    def failures(self) -> "pd.Series[int]":
        """How many replicates failed, by (design, n_obs, estimator, status)."""
        counts = {
            (*key, status): count
            for key, parts in self._cells.items()
            for status, count in Counter(
                status for part in parts for status in part.status[~part.succeeded]
            ).most_common()
        }
        index = pd.MultiIndex.from_tuples(counts, names=[*_LEVELS, "status"])
        return pd.Series(list(counts.values()), index, dtype=np.int64, name="failed")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Describe each quantity's estimates over the replicates.

        Args:
            level: The nominal coverage of each replicate's Wald interval.

        Returns:
            The columns replicates, failed, truth, mean, median, sd, bias, rmse, coverage and
            intervals. The last counts the replicates that have an interval: an estimate on a bound
            has none.
        """
        level = require_probability("level", level)
        return self._table(lambda q: summarise(q.values, q.errors, q.truth, level))

    def deciles(self) -> pd.DataFrame:
        """Return the deciles of each quantity over the replicates.

        Returns:
            The columns replicates, failed, and "10%" to "90%".
        """
        percents = np.arange(10, 100, 10)
        names, levels = [f"{p}%" for p in percents], percents / 100
        return self._table(lambda q: dict(zip(names, quantiles(q.values, levels), strict=True)))

    def rejections(self, levels: float | Sequence[float] = (0.01, 0.05, 0.1)) -> pd.DataFrame:
        """Return the rejection rates of each quantity whose name ends in "pvalue".

        Args:
            levels: A significance level, or a list of them.

        Returns:
            The columns replicates, failed, and a rate for each level, named as in "5%".
        """
        sizes = [require_probability("levels", p, "0.05 for 5%") for p in np.ravel(levels).tolist()]
        named = {f"{100 * p:g}%": p for p in sizes}
        return self._table(lambda q: {n: rate(q.values <= p) for n, p in named.items()}, "pvalue")

    def plot(self, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw each quantity's distribution in each cell of the grid.

        Args:
            quantity: The one to draw. By default, each has a panel.
            ax: Where to draw a figure of one panel.

        Returns:
            The Matplotlib figure.
        """
        varying = [i for i in range(len(_LEVELS)) if len({key[i] for key in self._cells}) > 1]
        samples: dict[str, dict[str, tuple[Floats, float]]] = {}
        for key in self._cells:
            labels = str(key[0]), f"{key[1]:,} returns", str(key[2])
            cell = ", ".join(labels[i] for i in varying or [1])
            for q in self._quantities(key):
                if len(q.values):
                    samples.setdefault(q.name, {})[cell] = q.values, q.truth
        if not samples:
            raise ValueError("No replicate gave a value to draw. See .failures.")
        if quantity is not None:
            require_choice("quantity", quantity, samples)
            samples = {quantity: samples[quantity]}
        return distributions(samples, ax)

    def _table(self, row: Callable[[_Quantity], Statistics], ending: str = "") -> pd.DataFrame:
        rows = {
            (*key, q.name): {"replicates": len(q.values), "failed": q.failed, **flatten(row(q))}
            for key in self._cells
            for q in self._quantities(key)
            if q.name.endswith(ending)
        }
        if not rows:
            problem = f"No estimator returned a quantity named like '*{ending}'."
            raise ValueError(f"{problem} See .failures.")
        labels = (pd.Index(level, tupleize_cols=False) for level in zip(*rows, strict=True))
        index = grouped_index(dict(zip((*_LEVELS, "quantity"), labels, strict=True)))
        return pd.DataFrame(list(rows.values()), index)

    def _quantities(self, key: _Key) -> Iterator[_Quantity]:
        parts, succeeded, design = self._cells[key], self._succeeded[key], self._designs[key[0]]
        for column, name in enumerate(map(str, parts[0].quantities)):
            values = np.concatenate([part.values[:, column] for part in parts])
            errors = np.concatenate([part.errors[:, column] for part in parts])
            if not (kept := succeeded & np.isfinite(values)).all():
                values, errors = values[kept], errors[kept]
            parameter, _, tau = name.partition("@")
            known = name in design.truth or not _NUMBER.fullmatch(tau)
            truth = design.true_value(name) if known else design.true_value(parameter, float(tau))
            yield _Quantity(name, values, errors, truth, len(kept) - len(values))


def monte_carlo(
    designs: Any,
    estimators: Any,
    *,
    n_obs: int | Sequence[int],
    replicates: int = 1_000,
    seed: int,
    common_draws: bool = False,
    kind: str = "robust",
    engine: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | str = "auto",
) -> MonteCarlo:
    """Simulate every design at every length, and give each replicate to every estimator.

    Args:
        designs: A `Design`, or a mapping from names to them.
        estimators: One, a list, or a mapping from names to them. Each is a model to fit, or a
            function of a batch (a DataFrame of time x replicate). That returns a `Fit`, a
            `QuantileFit`, or one value or one row for each replicate. Of a row, NAME_se is taken as
            the standard error of NAME, and "status" as in a fit.
        n_obs: A length, or a list of them.
        replicates: How many, in each cell of the grid.
        seed: A replicate's draws depend on this, its number, its design's name and its length.
        common_draws: Make them depend on the seed and the number alone, as common random numbers.
            The innovations of all designs are then their quantiles at the same uniforms.
        kind: Which standard errors a `Fit` gives, as in `Fit.std_errors`.
        engine, threads, executor, checkpoint, chunk_size, progress: As in `fit`. Workers draw
            their own replicates. An estimator that is a function chooses its own engine.

    Returns:
        The replicates' results, with their bias, coverage, deciles and rejection rates.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> design = jv.Design("garch", params)
        >>> study = jv.monte_carlo(design, "garch", n_obs=1000, replicates=100, seed=0)
        >>> study.summary()["median"].round(2).tolist()
        [0.0, 0.06, 0.1, 0.84]
    """
    processes = {name: design._renewed() for name, design in _designs(designs).items()}
    methods = _estimators(estimators)
    lengths = dict.fromkeys(require_count("n_obs", n) for n in np.ravel(n_obs).tolist())
    replicates = require_count("replicates", replicates)
    seed = require_count("seed", seed, minimum=0)
    require_bool("common_draws", common_draws)
    require_choice("kind", kind, COVARIANCE_KINDS)
    if not lengths:
        raise ValueError("n_obs is empty. List at least one length.")
    runner = Runner(progress, executor, checkpoint, chunk_size, threads)
    parts: dict[_Key, list[Results]] = {key: [] for key in product(processes, lengths, methods)}

    observations = replicates * sum(length for _, length, _ in parts)
    # The cells choose their engines in silence, so any warning that a card is unfit comes here.
    resolve_engine(engine, threads, observations=observations)
    resumption = Resumption()

    @cache
    def planned(label: Any, inputs: tuple[str, ...]) -> BatchEstimator | Estimator:
        method = methods[label]
        if callable(method):
            return method
        return _planned(method, inputs, engine, threads, observations)

    def work(name: Any, length: int) -> Work:
        design, stream = processes[name], (zlib.crc32(str(name).encode()), length)
        calls = [planned(label, design._input_names) for label in methods]
        drawing = design._engine(engine, threads, observations)
        cell = Cell(design, length, seed, () if common_draws else stream, calls, kind, drawing)

        def keep(chunk: slice, results: Stored) -> None:
            resumption.note((name, length), cell, chunk, results)
            for label, result in zip(methods, results, strict=True):
                parts[name, length, label].append(Results.from_stored(result))

        def task(chunk: slice) -> Task:
            return partial(cell.run, chunk)

        check = partial(resumption.check, (name, length), cell)
        return Work(replicates, design.burn + length, task, keep, False, cell.shared_engine, check)

    def checkpoint_key() -> JobKey:
        drawn = {"designs": processes, "n_obs": list(lengths), "replicates": replicates}
        settings = {"seed": seed, "common_draws": bool(common_draws), "kind": kind}
        named = {**drawn, **settings, "estimators": methods}
        digests = manifest("monte_carlo", **{name: [x] for name, x in named.items()})
        own = {name: users_identity(named[name]) for name in ("designs", "estimators")}
        identities = {name: digest for name, digest in own.items() if digest}
        models = [design.model for design in processes.values()]
        calls = [each for each in (*methods.values(), *models) if callable(each)]
        digest = settings_digest([processes, methods]) if calls else None
        implied = {label: with_implied_method(method) for label, method in methods.items()}
        former = manifest("monte_carlo", estimators=[implied])
        return JobKey(digests, identities, digest, any(map(has_mended_default, calls)), former)

    with muted():
        works = [work(*cell) for cell in product(processes, lengths)]
        runner.run("replicates", works, checkpoint_key)
    resumption.warn(common_draws)
    study = MonteCarlo(processes, parts)
    if not all(succeeded.all() for succeeded in study._succeeded.values()):
        failures = study.failures
        reasons = failures.groupby("status").sum()
        warn(
            f"{failures.sum():,} of {replicates * len(parts):,} runs of an estimator failed "
            f"({some_of([f'{n:,} {status}' for status, n in reasons.items()])}). "
            "They are in .failures, and in no statistic.",
            ConvergenceWarning,
        )
    return study


def _planned(
    model: Model, drawn: tuple[str, ...], engine: str, threads: int | None, observations: int
) -> Estimator:
    """Check a model as `fit` does, for a design that draws these inputs."""
    series = np.ones(2)
    inputs = dict.fromkeys(set(drawn) & set(model.input_names), series)
    spec, given = FitSpec(model=model, engine=engine, threads=threads), GivenInputs(inputs=inputs)
    return plan(Dataset.of(series), spec, given, observations / len(series)).estimator


def _designs(designs: Any) -> dict[Any, Design]:
    if isinstance(designs, Design):
        return {getattr(designs.model, "__name__", str(designs.model)): designs}
    given = designs.values() if isinstance(designs, Mapping) else ()
    if not given or not all(isinstance(design, Design) for design in given):
        raise TypeError(
            "designs must be a jv.Design, as in jv.Design('garch', params), or a mapping from "
            "names to them."
        )
    return dict(designs)


def _estimators(estimators: Any) -> dict[Any, BatchEstimator | Model]:
    if not isinstance(estimators, Mapping):
        listed = estimators if isinstance(estimators, list | tuple) else [estimators]
        estimators = {getattr(each, "__name__", str(each)): each for each in listed}
        if len(estimators) < len(listed):
            raise ValueError("Two estimators have the same name. Name them in a mapping.")
    if not estimators:
        raise ValueError("estimators is empty. Give a model, or a function of a batch.")
    return {name: each if callable(each) else as_model(each) for name, each in estimators.items()}
