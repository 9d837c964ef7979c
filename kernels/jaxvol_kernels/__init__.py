"""Batched value, gradient and Hessian of any scalar recursion written in JAX."""

from jaxvol_kernels.engine import Engine, Order, Paths, Totals
from jaxvol_kernels.native.jit.routine import compiled
from jaxvol_kernels.panel import Panel
from jaxvol_kernels.pointwise import Expansion, Pointwise
from jaxvol_kernels.recursion import Recursion, Scalars, Stage, scan
from jaxvol_kernels.simd import SimdEngine, require_support
from jaxvol_kernels.symbolic.program import Signature
from jaxvol_kernels.symbolic.tracing import UnsupportedOperationError
from jaxvol_kernels.threads import available_cores
from jaxvol_kernels.xla import XlaEngine

__all__ = [
    "Engine",
    "Expansion",
    "Order",
    "Panel",
    "Paths",
    "Pointwise",
    "Recursion",
    "Scalars",
    "Signature",
    "SimdEngine",
    "Stage",
    "Totals",
    "UnsupportedOperationError",
    "XlaEngine",
    "available_cores",
    "compiled",
    "require_support",
    "scan",
]
