"""Tests that repeat one case with other seeds or sizes."""

import pytest


def rounds(values, usual):
    """`make test` runs the first so many, and `make exhaustive` the rest."""
    values = list(values)
    return values[:usual] + [pytest.param(v, marks=pytest.mark.exhaustive) for v in values[usual:]]
