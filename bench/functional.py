"""Time `jit(vmap(jv.functional.fit))` against `jv.fit` on the same simulated series."""

import argparse
from collections.abc import Callable
from functools import partial

import jax

import jaxvol as jv
from bench.machine import count, describe_machine, pin
from bench.timing import medians_in_turns
from jaxvol.warnings import muted

_TRUTH = {"mu": 0.05, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.9, "nu": 6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=count, default=1000, help="(default: 1000)")
    parser.add_argument("--length", type=count, default=2500, help="(default: 2500)")
    parser.add_argument("--cores", type=count, default=2, help="(default: 2)")
    parser.add_argument("--repeats", type=count, default=7, help="(default: 7)")
    options = parser.parse_args()

    pin(options.cores)
    print(describe_machine(options.cores, ["jaxvol", "jax"]))
    returns = jv.simulate("garch+t", _TRUTH, options.length, options.series, seed=0).returns
    with jax.enable_x64(True), muted():
        batch = jax.numpy.asarray(returns.to_numpy().T)
        for model in ("garch", "gjr+t"):
            in_jax = jax.jit(jax.vmap(partial(jv.functional.fit, model)))
            calls = partial(jv.fit, returns, model), partial(_awaited, in_jax, batch)
            plain, functional = medians_in_turns(calls, options.repeats)
            print(
                f"{model}: jv.fit {plain:.3f} s, jit(vmap(fit)) {functional:.3f} s, "
                f"ratio {functional / plain:.2f}"
            )


def _awaited(function: Callable[[jax.Array], jax.Array], batch: jax.Array) -> None:
    function(batch).block_until_ready()


if __name__ == "__main__":
    main()
