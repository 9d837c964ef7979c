"""Batched value, gradient and Hessian of any scalar recursion written in JAX."""

from jaxvol_kernels.engine import (
    Batch,
    Engine,
    HostMemory,
    Order,
    Paths,
    Rows,
    Totals,
    UnsupportedOperationError,
    WithFallback,
)
from jaxvol_kernels.fused import require_support
from jaxvol_kernels.native.batch import compiled
from jaxvol_kernels.panel import Panel, tiled_offsets
from jaxvol_kernels.pointwise import Expansion, Pointwise
from jaxvol_kernels.recursion import Recursion, Scalars, Signature, Stage, scan
from jaxvol_kernels.routines.instructions import Subroutine
from jaxvol_kernels.simd import SimdEngine
from jaxvol_kernels.threads import available_cores
from jaxvol_kernels.xla import XlaEngine

__all__ = [
    "Batch",
    "Engine",
    "Expansion",
    "HostMemory",
    "Order",
    "Panel",
    "Paths",
    "Pointwise",
    "Recursion",
    "Rows",
    "Scalars",
    "Signature",
    "SimdEngine",
    "Stage",
    "Subroutine",
    "Totals",
    "UnsupportedOperationError",
    "WithFallback",
    "XlaEngine",
    "available_cores",
    "compiled",
    "require_support",
    "scan",
    "tiled_offsets",
]
