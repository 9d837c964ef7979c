"""Compressed files are known by their content."""

import bz2

import pytest

import jaxvol as jv

PRICES = b"date,A\n2024-01-02,100\n2024-01-03,101\n2024-01-04,99.5\n"


@pytest.mark.parametrize("block_size", [1, 5, 9])
def test_bzip2_of_any_block_size(tmp_path, block_size):
    (tmp_path / "plain.csv").write_bytes(PRICES)
    (tmp_path / "packed.csv.bz2").write_bytes(bz2.compress(PRICES, block_size))
    found, expected = (jv.read_returns(tmp_path / name) for name in ("packed.csv.bz2", "plain.csv"))
    assert found.equals(expected)
