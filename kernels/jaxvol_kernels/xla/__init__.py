"""The reference and accelerator engine: `vmap` over `lax.scan`, differentiated by JAX."""

from jaxvol_kernels.xla.engine import XlaEngine
from jaxvol_kernels.xla.tiles import bucket

__all__ = ["XlaEngine", "bucket"]
