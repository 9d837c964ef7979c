"""The counter-based generator Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

The loops keep to what `jaxvol_kernels.compiled` takes. They also run on Python's own integers.
"""

from collections.abc import Iterable

import numpy as np

from jaxvol._util.typing import Indices

_WORD = 0xFFFFFFFF
_ROUNDS = 10
_MULTIPLIER_0, _MULTIPLIER_1 = 0xD2511F53, 0xCD9E8D57
_KEY_STEP_0, _KEY_STEP_1 = 0x9E3779B9, 0xBB67AE85
_SPACING = 2.0**-52


def keys_from(generators: Iterable[np.random.Generator]) -> Indices:
    """Return each generator's next 64 bits. Those of a new one are a digest of its seed."""
    return np.array([rng.bit_generator.random_raw() for rng in generators], np.uint64).view(
        np.int64
    )


def philox(key: int, number: int, pair: int, column: int, words: Indices) -> None:
    """Set four random words of 32 bits. The counter's first two words are those of `number`."""
    x0, x1, x2, x3 = number & _WORD, number >> 32, pair & _WORD, column
    key0, key1 = key & _WORD, key >> 32
    # Only the low 32 bits of the keys, of x1 and of x3 count.
    for _ in range(_ROUNDS):
        product0, product1 = _MULTIPLIER_0 * x0, _MULTIPLIER_1 * x2
        x0, x2 = (product1 >> 32 ^ x1 ^ key0) & _WORD, (product0 >> 32 ^ x3 ^ key1) & _WORD
        x1, x3 = product1, product0
        key0, key1 = key0 + _KEY_STEP_0, key1 + _KEY_STEP_1
    words[0], words[1], words[2], words[3] = x0, x1 & _WORD, x2, x3 & _WORD


def uniform(high: int, low: int) -> float:
    """Return the middle of one of 2^52 equal parts of (0, 1), chosen by two words."""
    return ((high << 20 | low >> 12) + 0.5) * _SPACING
