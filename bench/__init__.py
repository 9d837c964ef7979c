"""Benchmarks against other libraries. Run each as a module, as in `python -m bench.speed`."""

import os

# Set before NumPy loads, and inherited by child processes: BLAS threads only slow small problems.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
