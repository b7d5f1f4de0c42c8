"""The main methods give their recorded outputs, on a CPU's branches and an accelerator's."""

import json
from contextlib import nullcontext

import pytest

from tests.recorded.cases import METHODS, OUTPUTS, cases

RECORDED = json.loads(OUTPUTS.read_text())


def to_six_digits(value):
    """Words must be equal. The jackknife's interpolation promises six digits of a number."""
    return pytest.approx(value, rel=1e-6, nan_ok=True) if isinstance(value, float) else value


@pytest.mark.parametrize("size", ["small", pytest.param("large", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("device", ["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
def test_the_outputs_are_the_recorded_ones(method, size, device, as_accelerator):
    with as_accelerator() if device == "accelerator" else nullcontext():
        for name, outputs in cases(method, size):
            assert outputs() == list(map(to_six_digits, RECORDED[name])), name
