"""Compile each model's Hessian pass with NVRTC, which needs no card, and report its resources."""

import argparse
import re
import time

from jaxvol.estimation.likelihood import Likelihood
from jaxvol.models import Model
from jaxvol_kernels import Order
from jaxvol_kernels.gpu.nvrtc import assembler_log
from jaxvol_kernels.gpu.sources import program_source
from jaxvol_kernels.symbolic.program import build_program

_MODELS = (
    *("garch", "gjr+t", "egarch+t", "aparch+t", "cgarch+t", "hentschel+t", "figarch"),
    *("ar(1)+gjr+skewt", "garch+gbt", "markov(2)", "swarch(2,2)+t", "msgarch(2)"),
)
_ARCHITECTURES = 80, 90


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=_MODELS)
    options = parser.parse_args()
    headings = (f"sm_{n}: registers | Bytes spilled | Seconds" for n in _ARCHITECTURES)
    print(f"| Hessian pass | {' | '.join(headings)} |\n" + "|---" * 7 + "|")
    for text in options.models:
        likelihood = Likelihood(model := Model.parse(text), "sample")
        program = build_program(likelihood, likelihood.signature, Order.HESSIAN)
        for single in (False, True)[: 1 + model._suits_float32]:
            source = program_source(program, single=single)
            cells = " | ".join(_resources(source, each) for each in _ARCHITECTURES)
            print(f"| `{text}`{', float32' * single} | {cells} |", flush=True)


def _resources(source: str, architecture: int) -> str:
    started = time.perf_counter()
    log = assembler_log(source, architecture)
    registers = max(map(int, re.findall(r"Used (\d+) registers", log)))
    spilled = max(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return f"{registers} | {spilled:,} | {time.perf_counter() - started:.1f}"


if __name__ == "__main__":
    main()
