"""Volatility models for thousands of series at once, with exact derivatives from JAX."""

import time

from lazy_loader import attach_stub

__version__ = "0.1.0"
_IMPORTED_AT = time.time()

# The names in __init__.pyi load on first use, so that the command's help does not wait for JAX.
__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
