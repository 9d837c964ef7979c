"""A saved result with one flipped bit opens unchanged, or is said to be damaged."""

import zipfile

import numpy as np
import pytest

import jaxvol as jv
from tests.multivariate.examples import SMALL, fitted, quietly


def fit_with_optional_members():
    """The file of a fit from a comparison ends with returns that other files lack."""
    with quietly():
        comparison = jv.compare(SMALL.iloc[:400, :2], ["garch", "ewma(0.94)"], test_size=50)
    return next(iter(comparison.fits.values()))


def bits_to_flip(path):
    """Both ends of the file, every length in its directory, and a sample of the rest."""
    content, rng = path.read_bytes(), np.random.default_rng(0)
    bits = [*range(32), *range(8 * (len(content) - 400), 8 * len(content))][::3]
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            bits += list(8 * member.header_offset + rng.integers(8 * 200, size=40))
            name = content.rindex(member.filename.encode())
            bits += range(8 * (name - 18), 8 * (name - 12))
    return [*bits, *rng.integers(8 * len(content), size=200)]


@pytest.mark.parametrize("result", [fit_with_optional_members, fitted], ids=["fit", "covariance"])
def test_a_flipped_bit_changes_nothing_or_is_reported(result, tmp_path):
    result().save(path := tmp_path / "saved")
    jv.load(path).save(again := tmp_path / "again")
    whole, expected, messages = path.read_bytes(), again.read_bytes(), []
    for bit in bits_to_flip(path):
        flipped = bytearray(whole)
        flipped[bit // 8] ^= 1 << int(bit % 8)
        path.write_bytes(flipped)
        try:
            loaded = jv.load(path)
        except ValueError as error:
            messages.append(str(error))
        else:
            loaded.save(again)
            assert again.read_bytes() == expected, bit
    assert messages
    assert [message for message in messages if "cut short or damaged" not in message] == []
