"""Compile each model's kernels for CUDA, which needs no card, and report their resources.

It needs NVIDIA's ptxas, of any recent toolkit, to read the registers and the spills.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jaxvol.estimation.likelihood import Likelihood
from jaxvol.models import Model
from jaxvol_kernels import Order
from jaxvol_kernels.gpu.devices import compile_for, kernel_of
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
    if not shutil.which("ptxas"):
        sys.exit("There is no ptxas. Install the CUDA toolkit, and put its programs on the PATH.")
    headings = (f"sm_{n}: registers | Bytes spilled | Seconds" for n in _ARCHITECTURES)
    print(f"| Hessian pass | {' | '.join(headings)} |\n" + "|---" * 7 + "|")
    for text in options.models:
        likelihood = Likelihood(model := Model.parse(text), "sample")
        program = build_program(likelihood, likelihood.signature, Order.HESSIAN)
        for single in (False, True)[: 1 + model._suits_float32]:
            kernel = kernel_of(program_source(program, single=single))
            cells = " | ".join(_resources(kernel, each) for each in _ARCHITECTURES)
            print(f"| `{text}`{', float32' * single} | {cells} |", flush=True)


def _resources(kernel: object, architecture: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        ptx = compile_for(kernel, architecture, Path(folder), ptx=True)
        # Warp writes the newest version of PTX, which an older assembler would refuse unread.
        ptx.write_text(re.sub(r"\.version \S+", ".version 8.0", ptx.read_text()))
        command = ["ptxas", "-v", f"-arch=sm_{architecture}", str(ptx), "-o", f"{folder}/out"]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    registers = max(map(int, re.findall(r"Used (\d+) registers", log)))
    spilled = max(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return f"{registers} | {spilled:,} | {time.perf_counter() - started:.1f}"


if __name__ == "__main__":
    main()
