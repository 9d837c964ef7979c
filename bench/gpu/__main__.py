"""Check the gpu engine against simd, then time it beside one core and all cores.

It ends within --minutes, and its exit status is 1 if a stage failed or did not finish. With
JAXVOL_GPU_DEVICE=cpu the host stands in for a card: only the time outside kernels then has meaning.
"""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.gpu import speed
from bench.gpu.agreement import CHECKS
from bench.gpu.stages import Outcome, describe_devices, run_stage
from bench.machine import count, describe_machine
from jaxvol.estimation.engines import OBSERVATIONS_PER_CORE
from jaxvol_kernels import available_cores
from jaxvol_kernels.native.cache import FOLDER_VARIABLE

# The checks mostly compile, and each process takes a card's memory for its threads' stacks.
_BYTES_PER_PROCESS = 4 * 2**30
_SHARE_FOR_CHECKS = 0.5
_ON_A_CARD, _ON_THE_HOST = 1_000_000, 60_000
_COLUMNS = (
    *("Job", "gpu, s", "Kernels", "Transfers", "Host", "Launches", "Compiling before"),
    *("One core, s", "All cores, s", "Outside kernels, as a share of one core"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help="a wide file of prices (default: simulated)")
    parser.add_argument("--part", choices=("agreement", "speed"), help="(default: both)")
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=list(CHECKS), metavar="NAME")
    parser.add_argument("--items", type=count, help="replicates and refits (default: a million)")
    parser.add_argument("--minutes", type=float, default=7.5, help="(default: 7.5)")
    options = parser.parse_args()
    if options.file and not options.file.is_file():
        sys.exit(f"There is no file {options.file}.")
    started, budget = time.monotonic(), 60 * options.minutes
    print(describe_machine(available_cores(), ("jaxvol", "jax", "numpy")))
    print(f"Data: {options.file.name if options.file else 'simulated'}")
    found = run_stage(describe_devices, started + budget)
    if found.problem:
        sys.exit(found.problem)
    descriptions, is_cuda, memory = found.value
    print(*descriptions, sep="\n")

    outcomes = []
    if options.part != "speed":
        deadline = started + budget * (1 if options.part else _SHARE_FOR_CHECKS)
        workers = min(available_cores(), max(memory // _BYTES_PER_PROCESS, 1))
        outcomes += _check(options.checks, workers, deadline)
    if options.part != "agreement":
        items = options.items or (_ON_A_CARD if is_cuda else _ON_THE_HOST)
        outcomes += _time(options.file, items, started + budget)
    failed = sum(outcome.problem is not None for outcome in outcomes)
    print(f"\n{len(outcomes) - failed} passed, {failed} failed")
    print(f"The trial took {time.monotonic() - started:.0f} s.")
    sys.exit(1 if failed else 0)


def _check(names: list[str], workers: int, deadline: float) -> list[Outcome]:
    print("\n| Check | Seconds | Against simd |\n|---|---|---|", flush=True)
    outcomes = []
    with ThreadPoolExecutor(workers) as pool:
        each = pool.map(lambda name: run_stage(CHECKS[name], deadline), names)
        for name, outcome in zip(names, each, strict=True):
            text = f"FAILED: {outcome.problem}" if outcome.problem else outcome.value
            print(f"| {name} | {outcome.seconds:.0f} | {text} |", flush=True)
            outcomes.append(outcome)
    return outcomes


def _time(path: Path | None, items: int, deadline: float) -> list[Outcome]:
    print()
    with TemporaryDirectory() as folder:
        first_fits = []
        for cache in ("an empty", "a filled"):
            stage = partial(speed.time_first_fit, path)
            first_fits.append(outcome := run_stage(stage, deadline, {FOLDER_VARIABLE: folder}))
            text = f"FAILED: {outcome.problem}" if outcome.problem else f"{outcome.value:.2f} s"
            print(f"The first fit of gjr+t, with {cache} cache: {text}", flush=True)

    jobs = {
        "returns fitted under gjr+t": partial(speed.time_fit, path),
        "replicates of garch+t": partial(speed.time_study, items),
        "rolling refits of garch+t": partial(speed.time_rolling, items, path),
    }
    print(f"\n| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|", flush=True)
    outcomes = {}
    for position, (name, job) in enumerate(jobs.items()):
        # A job that hangs must leave time for the next.
        share = 1 if position == len(jobs) - 1 else 0.7
        now = time.monotonic()
        outcomes[name] = outcome = run_stage(job, now + share * (deadline - now))
        if outcome.problem:
            print(f"| {name} | FAILED: {outcome.problem} |", flush=True)
        else:
            print(f"| {outcome.value.items:,} {name} | {_cells(outcome.value)} |", flush=True)
    print("\nThe CPU's times for replicates and refits are scaled up from fewer.")
    for name, outcome in outcomes.items():
        if not outcome.problem:
            print(f"Kernels for {name}, ms: {_by_kernel(outcome.value)}")
    fit = next(iter(outcomes.values()))
    if not (fit.problem or first_fits[0].problem):
        print(_break_even(fit.value, first_fits[0].value))
    return [*first_fits, *outcomes.values()]


def _cells(timing: speed.Timing) -> str:
    kernels, transfers = timing.spent["kernels"], timing.spent["transfers"]
    parts = timing.gpu, kernels, transfers, timing.gpu - kernels - transfers
    cells = [*(f"{seconds:.4f}" for seconds in parts), str(timing.launches)]
    cells += (f"{x:.3f}" for x in (timing.compiling, timing.one_core, timing.all_cores))
    return " | ".join([*cells, f"{(timing.gpu - kernels) / timing.one_core:.2%}"])


def _by_kernel(timing: speed.Timing) -> str:
    named = {name.partition(": ")[2]: x for name, x in timing.spent.items() if ": " in name}
    return ", ".join(
        f"{name} {1e3 * named[name]:.1f}" for name in sorted(named, key=lambda x: -named[x])
    )


def _break_even(fit: speed.Timing, first_fit: float) -> str:
    """Say from which size of job the card repays its first compilation."""
    if fit.gpu >= fit.all_cores:
        return "The gpu engine is no faster than all cores on this fit."
    per_core = first_fit / (fit.all_cores - fit.gpu) * fit.items / available_cores()
    return (
        f"The card repays an empty cache from {per_core:,.0f} observations for each core. "
        f"auto takes it from {OBSERVATIONS_PER_CORE:,}."
    )


if __name__ == "__main__":
    main()
