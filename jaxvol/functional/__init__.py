"""Models as plain JAX functions of one series, for `jit`, `vmap` and `grad`."""

from jaxvol.functional.filtering import Filtered, filter
from jaxvol.functional.fitting import fit
from jaxvol.functional.simulation import Simulated, simulate

__all__ = ["Filtered", "Simulated", "filter", "fit", "simulate"]
