"""The GPU engine: programs and routines rendered as CUDA C, and launched through the driver."""

from jaxvol_kernels.gpu.device import DEVICE_VARIABLE, NoDeviceError
from jaxvol_kernels.gpu.engine import GpuEngine

__all__ = ["DEVICE_VARIABLE", "GpuEngine", "NoDeviceError"]
