"""From data and a model to estimates, their covariances and a status for each series."""

from jaxvol import _IMPORTED_AT
from jaxvol_kernels.source_keys import register_package

register_package("jaxvol", _IMPORTED_AT)
