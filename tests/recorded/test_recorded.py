"""The main methods give their recorded outputs, on a CPU's branches and an accelerator's."""

import json
from contextlib import nullcontext

import pytest

from tests.recorded.cases import METHODS, OUTPUTS, cases

RECORDED = json.loads(OUTPUTS.read_text())


def to_six_digits(value):
    """Words must be equal. The jackknife's interpolation promises six digits of a number."""
    return pytest.approx(value, rel=1e-6, nan_ok=True) if isinstance(value, float) else value


# `tests/accelerator` compares an accelerator's branches with the CPU's on large samples.
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("device", "size"),
    [
        ("cpu", "small"),
        pytest.param("cpu", "large", marks=pytest.mark.slow),
        pytest.param("accelerator", "small", marks=pytest.mark.slow),
    ],
)
def test_the_outputs_are_the_recorded_ones(method, size, device, as_accelerator):
    with as_accelerator() if device == "accelerator" else nullcontext():
        for name, outputs in cases(method, size):
            assert outputs() == list(map(to_six_digits, RECORDED[name])), name
