"""Finding the devices to run on."""

import os

from jaxvol_kernels.gpu.card import cards
from jaxvol_kernels.gpu.device import DEVICE_VARIABLE, Device, NoDeviceError
from jaxvol_kernels.gpu.host import Host

_HOST = Host()


def find_devices() -> tuple[Device, ...]:
    """Return those that the environment lists, such as "0,2" or "cpu", or else every card."""
    listed = os.environ.get(DEVICE_VARIABLE, "").replace(",", " ").split()
    names = [f"cuda:{name}" if name.isdecimal() else name for name in listed]
    known: dict[str, Device] = {}
    if set(names) != {_HOST.name}:
        known |= {card.name: card for card in cards()}
    names = names or list(known)
    known[_HOST.name] = _HOST
    if unknown := [name for name in names if name not in known]:
        raise NoDeviceError(
            f"{DEVICE_VARIABLE} names {unknown[0]}, but there is only {', '.join(known)}."
        )
    if not names:
        raise NoDeviceError(
            'engine="gpu" found no CUDA device. Check the driver with nvidia-smi, or use '
            f'engine="auto". To run its code on the host, set {DEVICE_VARIABLE}=cpu.'
        )
    return tuple(known[name] for name in names)
