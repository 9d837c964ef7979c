"""Arrays on a device, and the block of words through which a launch finds them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol_kernels.copies import copies_of
from jaxvol_kernels.gpu.device import Device, timed
from jaxvol_kernels.gpu.sources import Header
from jaxvol_kernels.panel import OnDevice

# A transfer has a fixed cost, so arrays up to this size travel in the block, as far as it has room.
_SMALL_WORDS, _BLOCK_WORDS = 1 << 9, 1 << 13


class DeviceArray(OnDevice):
    """A C-contiguous array of eight-byte elements."""

    def __init__(self, device: Device, shape: tuple[int, ...], dtype: Any = np.float64) -> None:
        self.device, self.shape, self.dtype = device, shape, np.dtype(dtype)
        self.nbytes = 8 * int(math.prod(shape))
        self._allocation = device.allocate(self.nbytes) if self.nbytes else None
        self.address = self._allocation.address if self._allocation else 0

    @classmethod
    def copy_of(cls, array: NDArray[Any], device: Device) -> "DeviceArray":
        copy = cls(device, array.shape, array.dtype)
        copy.assign(array)
        return copy

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        array = np.empty(self.shape, self.dtype)
        if self.nbytes:
            with timed("transfers"):
                self.device.download(self.address, array)
        return array if dtype is None else array.astype(dtype, copy=False)

    def assign(self, values: NDArray[Any]) -> None:
        if (values.shape, values.dtype, values.itemsize) != (self.shape, self.dtype, 8):
            raise TypeError(f"An array of {self.dtype} and shape {self.shape} is needed.")
        if self.nbytes:
            values = np.ascontiguousarray(values)
            with timed("transfers"):
                self.device.upload(self.address, values)

    def reshape(self, shape: tuple[int, ...]) -> "DeviceArray":
        """Return a view of the same memory."""
        if math.prod(shape) != math.prod(self.shape):
            raise ValueError(f"An array of shape {self.shape} cannot take the shape {shape}.")
        view = object.__new__(DeviceArray)
        vars(view).update(vars(self), shape=shape)
        return view

    def fill_with_nan(self) -> None:
        if self.nbytes:
            with timed("transfers"):
                self.device.fill(self.address, 0xFF, self.nbytes)


def resident(array: Any, device: Device) -> DeviceArray:
    """Return the device's copy of an array, which lasts as long as the read-only array does."""
    if isinstance(array, DeviceArray):
        return array
    copies: dict[Any, DeviceArray] = copies_of(array)
    if device not in copies:
        copies.setdefault(device, DeviceArray.copy_of(array, device))
    return copies[device]


class Block:
    """What a launch reads: a `Header`, its argument's words, and small arrays. It grows downwards.

    It keeps alive every array whose address it has given.
    """

    def __init__(self, device: Device) -> None:
        self._device, self._memory = device, DeviceArray(device, (_BLOCK_WORDS,), np.int64)
        self._words = np.empty(_BLOCK_WORDS, np.int64)
        self._start = _BLOCK_WORDS
        self._known: dict[int, tuple[int, object]] = {}

    def address_of(self, array: Any) -> int:
        """Return where an array lies on the device. One from the host is copied there once."""
        if id(array) not in self._known:
            self._known[id(array)] = self._placed(array)
        return self._known[id(array)][0]

    def _placed(self, array: Any) -> tuple[int, object]:
        if isinstance(array, DeviceArray):
            if array.device is not self._device:
                raise ValueError(f"An array on {array.device.name} was given to another device.")
            return array.address, array
        # Half of the block is kept for the argument.
        if array.size > min(_SMALL_WORDS, self._start - _BLOCK_WORDS // 2):
            copy = DeviceArray.copy_of(array, self._device)
            return copy.address, (array, copy)
        return self.add(array.reshape(-1).view(np.int64)), array

    def add(self, words: NDArray[np.int64] | list[int]) -> int:
        """Put words in the block, and return their address."""
        self._start -= len(words)
        self._words[self._start : self._start + len(words)] = words
        return self._memory.address + 8 * self._start

    def upload(self, header: Header, words: list[int]) -> int:
        """Complete the block, and return its address. Nothing can be added afterwards."""
        address = self.add([*header, *words])
        with timed("transfers"):
            self._device.upload(address, self._words[self._start :])
        return address

    def write_header(self, header: Header) -> None:
        with timed("transfers"):
            self._device.upload(self._memory.address + 8 * self._start, np.array(header, np.int64))

    def read_header(self) -> Header:
        words = np.empty(len(Header._fields), np.int64)
        with timed("transfers"):
            self._device.download(self._memory.address + 8 * self._start, words)
        return Header(*words.tolist())
