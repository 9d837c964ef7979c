"""A released import path of `compiled`."""

from jaxvol_kernels.native.jit.routine import compiled as compiled
