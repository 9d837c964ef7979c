"""The models again, as plain loops over their published formulas. Nothing here imports jaxvol."""

from tests.oracles.model import Oracle

__all__ = ["Oracle"]
