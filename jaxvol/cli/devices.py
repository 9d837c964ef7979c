"""`jaxvol devices`."""

from jaxvol.cli.console import show
from jaxvol.cli.options import command


@command
def devices() -> None:
    """List the processors found, check each card against the CPU, and say what 'auto' picks.

    The exit status is 1 if a self-check fails.

    \b
    jaxvol devices
    """
    from typer import Exit

    from jaxvol.estimation.engines import OBSERVATIONS_PER_CORE
    from jaxvol.estimation.self_check import self_check
    from jaxvol_kernels import available_cores
    from jaxvol_kernels.gpu import GpuEngine, NoDeviceError
    from jaxvol_kernels.gpu.devices import find_devices
    from jaxvol_kernels.native.target import Target

    target, cores = Target.host(), available_cores()
    show(f"CPU: {target.cpu}, {cores} cores, vectors of {target.register_lanes} doubles.\n")
    try:
        found = find_devices()
    except NoDeviceError as error:
        show(f"GPU: none. {error}\nSelf-check: not run.\n")
        found = ()
    problems = []
    for device in found:
        show(f"GPU: {device.name} ({device.description}).\n")
        problems.append(self_check(GpuEngine(devices=(device,))))
        show(f"Self-check: {f'failed: {problems[-1]}' if problems[-1] else 'passed'}.\n")
    choice = "simd"
    if found and all(device.is_cuda for device in found) and not any(problems):
        choice = (
            f"gpu for {OBSERVATIONS_PER_CORE * cores:,} observations or more, and otherwise simd"
        )
    show(f"auto picks {choice}.\n")
    if any(problems):
        raise Exit(1)
