"""The checks. Each file here lists its own as `CHECKS`, and needs no other registration."""

from importlib import import_module
from pkgutil import iter_modules

from bench.calibration.check import Check


def all_checks() -> list[Check]:
    modules = (import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__))
    return [check for module in modules for check in module.CHECKS]
