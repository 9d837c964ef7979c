"""Tests of value at risk, expected shortfall and intervals against the returns that followed."""
