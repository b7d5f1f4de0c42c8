import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import jaxsurv
from jaxsurv import DegenerateWarning, FitWarning, InputError, functional, simulate
from jaxsurv import double_truncation_npmle as npmle
from tests.references import double_truncation as reference
from tests.samples import AS_PUBLISHED, assert_same_json, drawn, padded, small_windows, truncated

quietly = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


@quietly
@pytest.mark.parametrize(
    ("name", "t", "expected"),
    [
        ("seven_points", 1.5, (0.403489, 0.361931, 0.423495, 0.075805, -8.627550)),
        ("quasars", -1, (0.871232, 0.103130, 0.028750, 0.019879, -961.852934)),
        ("aids_double", 48, (0.313254, 0.077814, 0.189095, 0.052713, -1008.124041)),
        ("child_cancer", 2500, (0.587998, 0.083228, 0.243952, 0.026716, -1906.439839)),
    ],
)
def test_published_data(reference_data, name, t, expected):
    fit = npmle("lower", "time", "upper", data=reference_data(f"{name}.csv"), boundary="closed")
    found = fit.cdf(t), fit.survival.stderr(t), fit.c, fit.c_stderr, fit.loglik
    assert found == pytest.approx(expected, abs=6e-7)
    assert any("49% of the mass" in x for x in fit.cautions) == (name == "quasars")


@quietly
@settings(max_examples=150)
@given(small_windows(), st.sampled_from(["closed", "open"]))
def test_tiny_samples_equal_the_reference_or_name_their_groups(sample, boundary):
    fit = npmle(*sample, boundary=boundary)
    inside = np.diag(reference.covers(sample[0], sample[2], sample[1], boundary))
    sample = [column[inside] for column in sample]
    groups = reference.groups(*sample, boundary)
    if len(groups) > 1:
        assert (list(fit.components), np.isnan(fit.c)) == (groups, True)
        return
    times, masses, c, errors = reference.npmle(*sample, boundary)
    assert (fit.cdf.times.tolist(), fit.c) == (times.tolist(), pytest.approx(c, rel=1e-9))
    assert fit.masses == pytest.approx(masses, rel=1e-9)
    assert fit.cdf.stderr(times) == pytest.approx(errors, rel=1e-7, abs=1e-7)
    seen = np.unique(sample[1], return_counts=True)[1] / fit.n
    assert fit.inclusion(times) == pytest.approx(c * seen / masses, rel=1e-8)


def test_a_disconnected_sample_has_no_estimate():
    with pytest.warns(
        FitWarning, match=r"2 groups.*1 to 2 \(2 rows\), 5 to 7 \(3 rows\).*rows 0, 1 "
    ):
        fit = npmle([0, 0, 0, 4, 4], [1, 2, 5, 6, 7], [3, 3, 8, 8, 8])
    with pytest.raises(InputError, match="No estimate exists"):
        fit.survival(1)
    assert fit.to_dict()["c"] is None


@quietly
def test_with_one_limit_it_is_lynden_bells():
    x, z, _ = truncated(0, 150, grid=20, censoring=0)
    expected = jaxsurv.lynden_bell(x, z, **AS_PUBLISHED)
    left, right = npmle(x, z, np.inf, boundary="closed"), npmle(None, x, z, boundary="closed")
    assert left.survival.values == pytest.approx(expected.survival.values, abs=1e-10)
    assert left.survival.stderr(z) == pytest.approx(expected.survival.stderr(z), abs=1e-7)
    assert right.cdf.values == pytest.approx(expected.entry_cdf.values, abs=1e-10)
    assert left.c == pytest.approx(expected.c)


@pytest.mark.parametrize("shape", ["falling", "rising", "valley"])
def test_masses_that_span_twelve_decades(shape):
    """Window k holds times k and k + 1, whose counts in it fix the ratio of their masses."""
    ratios = {"falling": [0.1] * 13, "rising": [10] * 13, "valley": [0.1] * 13 + [10] * 13}[shape]
    lower = np.arange(len(ratios)).repeat(2)
    counts = np.ravel([(10, 1) if ratio < 1 else (1, 10) for ratio in ratios])
    with warnings.catch_warnings(action="ignore"):
        fit = npmle(
            lower - 0.5, lower + np.arange(len(lower)) % 2, lower + 1.5, case_weights=counts
        )
    truth = np.cumprod([1.0, *ratios])
    assert fit.masses == pytest.approx(truth / truth.sum(), rel=1e-9, abs=0)


@quietly
def test_counts_and_the_order_of_rows_change_nothing():
    sample, counts = np.array(drawn(simulate.doubly_truncated, 0, 60)).round(1), np.arange(60) % 3
    rows = np.random.default_rng(0).permutation(np.arange(60).repeat(counts))
    counted, repeated = (
        x.to_dict() for x in (npmle(*sample, case_weights=counts), npmle(*sample[:, rows]))
    )
    assert_same_json(
        *(
            x | {"c_stderr": round(x["c_stderr"], 7), "c_interval": 0, "boundary_shift": 0}
            for x in (counted, repeated)
        )
    )


def test_the_twin_its_gradient_and_the_error_of_c(x64):
    sample = drawn(simulate.doubly_truncated, 1, 40, width=(0.5, 0.9))
    fit, (columns, mask) = npmle(*sample), padded(*sample, size=44)

    def estimate(weights):
        found = functional.double_truncation_npmle(*columns, t=0.5, mask=mask, case_weights=weights)
        return found.c, found

    slope, twin = jax.device_get(jax.jit(jax.grad(estimate, has_aux=True))(np.ones(44)))
    assert twin.masses[:40] == pytest.approx(fit.masses)
    assert (twin.cdf, twin.stderr, twin.c_stderr) == pytest.approx(
        (fit.cdf(0.5), fit.cdf.stderr(0.5), fit.c_stderr)
    )
    moved = [
        reference.npmle(*sample, weights=1 + h * (np.arange(40) == 7))[2] for h in (1e-5, -1e-5)
    ]
    assert slope[7] == pytest.approx((moved[0] - moved[1]) / 2e-5, rel=1e-5)
    assert fit.c_stderr == pytest.approx(np.linalg.norm(slope))


@pytest.mark.heavy
def test_a_large_sample_gives_the_truth():
    fit = npmle(*drawn(simulate.doubly_truncated, 0, 20_000, width=0.25))
    assert abs(fit.cdf(0.3) - 0.3) < 3 * fit.cdf.stderr(0.3) < 0.05
    assert abs(fit.c - 0.2) < 3 * fit.c_stderr < 0.01
    assert fit.inclusion([-1, 0.5]).tolist() == pytest.approx([0, 0.2], abs=0.01)
    assert len(fit.plot(level=None).lines) == 2
    pyplot.close("all")


def test_rounded_times_and_a_decisive_row_are_warned_of():
    skewed = np.floor(np.array(truncated(0, 2000, censoring=0)[:2]) * 4)
    with pytest.warns(jaxsurv.BoundaryWarning, match="boundary='rounded'"):
        assert npmle(*skewed, None, boundary="closed").boundary_shift > 0.5
    with pytest.warns(DegenerateWarning, match="One row decides"):
        npmle([0, 0, *[1.5] * 60], [1, *np.arange(61) + 2], None)


@pytest.mark.parametrize("function", [npmle, jaxsurv.double_truncation_test])
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (([0, 3, 0], [1, 2, 3], [4, 4, 4]), "time is below lower in row 1 "),
        (([0, 0, 0], [1, 2, 5], 4), "time is above upper in row 2 "),
        (([1, 2, 3], [0, 0, 0], [4, 4, 4]), "order of the arguments"),
        (([0, np.inf, 0], [1, 2, 3], [4, 4, np.inf]), "lower is missing .* in row 1 "),
    ],
)
def test_bad_input_is_named(function, columns, message):
    with pytest.raises(InputError, match=message):
        function(*columns)
