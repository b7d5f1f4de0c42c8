"""What a library's column hides from a plain conversion to NumPy."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy import units
from astropy.table import MaskedColumn, Table
from astropy.utils.masked import Masked
from matplotlib import pyplot
from scipy.stats import CensoredData

import jaxsurv
from jaxsurv import InputError, functional
from jaxsurv import conditional_kendall_test as kendall
from jaxsurv._inputs.round_off import round_off_in
from tests.inputs.test_inputs_and_results import CALLS, D, X, Z
from tests.samples import truncated

THIRD = np.arange(5) == 2


def listed(values):
    return np.where(THIRD, None, np.array(values, object)).tolist()


WITH_A_GAP = {
    "masked": lambda x: np.ma.array(x, mask=THIRD),
    "list of masked": lambda x: list(np.ma.array(x, mask=THIRD)),
    "astropy column": lambda x: MaskedColumn(x, mask=THIRD),
    "astropy masked": lambda x: Masked(np.array(x), mask=THIRD),
    "list": listed,
    "Arrow": lambda x: pa.array(listed(x)),
    "dictionary": lambda x: pa.array(listed(x)).dictionary_encode(),
    "chunked dictionary": lambda x: pa.chunked_array([pa.array(listed(x)).dictionary_encode()]),
    "pandas dictionary": lambda x: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(listed(x)).dictionary_encode())
    ),
    "nullable": lambda x: pd.Series(pd.array(listed(x))),
    "categorical": lambda x: pd.Series(pd.Categorical(listed(x))),
    "polars": lambda x: pl.Series(listed(x)),
}


@pytest.mark.parametrize("kind", WITH_A_GAP)
def test_no_missing_value_is_hidden_and_no_large_integers_merge(kind):
    gapped = WITH_A_GAP[kind]
    for call in CALLS:
        with pytest.raises(InputError, match=r"is missing.*row 2 "):
            call(gapped(Z), D)
        with pytest.raises(InputError, match=r"beyond 2\*\*53"):
            call(gapped([2**60 + z for z in Z]), D, missing="drop")
    for name in "strata", "id":
        with pytest.raises(InputError, match=rf"{name} is missing.*row 2 "):
            kendall(X, Z, D, **{name: gapped(list("aaaaa"))})
    assert kendall(X, Z, D, id=gapped([2**60 + k for k in range(5)]), missing="drop").n == 4


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
@pytest.mark.parametrize("call", CALLS[:-1])
def test_labels_in_different_orders_are_refused(call):
    columns = pd.Series(Z), pd.Series(D, index=[4, 3, 2, 1, 0])
    with pytest.raises(jaxsurv.DoubtError, match="different orders"):
        call(*columns)
    found, by_position = call(*columns, accept="index_order"), call(Z, D)
    apart = dict.fromkeys(("cautions", "findings", "seed", "pvalue", "survival", "entry_cdf"))
    assert found.to_dict() | apart == by_position.to_dict() | apart


def test_units_must_agree():
    table = Table({"x": X * units.yr, "z": np.multiply(Z, 365.25) * units.day})
    with pytest.raises(InputError, match=r"in yr but .* is in d\b"):
        kendall("x", "z", data=table)
    assert kendall(table["x"], table["z"].to("yr")).z == kendall(X, Z).z


def test_unusual_containers_work_or_are_named():
    rows = np.array(list(zip(X, Z, D, [1] * 5, strict=True)), ">f4,>i8,>i2,>i4")
    assert kendall("f0", "f1", "f2", strata="f3", data=rows).z == kendall(X, Z, D).z
    lazy = pl.LazyFrame({"x": X, "z": Z})
    for arguments, options, message in (
        ((rows, Z), {}, "has the fields f0"),
        (("x", "z"), {"data": lazy}, r"\.collect\(\)"),
        ((X, lazy), {}, "is a LazyFrame"),
        ((X, CensoredData.right_censored(Z, np.logical_not(D))), {}, "CensoredData"),
        ((X, iter(Z)), {}, "is a list_iterator"),
    ):
        with pytest.raises(InputError, match=message):
            kendall(*arguments, **options)


@pytest.mark.filterwarnings("ignore::jaxsurv.BoundaryWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n", [200, 50_000])
def test_times_that_differ_by_round_off_tie(dtype, n):
    entry, duration = np.random.default_rng(0).integers(1, 90, (2, n))
    x = (entry / 10).astype(dtype)
    test = partial(kendall, x, x + (duration / 10).astype(dtype), boundary="open")
    assert test().findings[0].code == "round_off"
    assert (
        test(accept="round_off").z
        != test().z
        == kendall(entry, entry + duration, boundary="open").z
    )


@pytest.mark.parametrize("n", [30, 1000, 100_000])
def test_continuous_times_are_not_taken_for_round_off(n):
    for seed in range(20):
        u = np.random.default_rng(seed).random(n)
        for values in u, 10 ** (40 * u), 1.7e9 + 1000 * u, u.astype(np.float32), np.round(u, 7):
            assert not round_off_in([values.astype(float)])


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
def test_follow_ups_tie_whatever_the_unit():
    x, z, d = truncated(3, 80, grid=10)
    x, z = np.round([x, z] / np.diff(np.unique(z)).min())
    options = dict(weight="frank", censoring="residual")
    in_tenths = jaxsurv.quasi_independence_test(x / 10, z / 10, d, **options)
    assert in_tenths.z == pytest.approx(jaxsurv.quasi_independence_test(x, z, d, **options).z)


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
def test_an_entry_of_minus_infinity_is_not_truncated(x64):
    x, z, d = truncated(1, 90)
    free, early = (np.where(x < np.median(x), fill, x) for fill in (-np.inf, -0.5))
    for function, field in (
        (jaxsurv.quasi_independence_test, "z"),
        (kendall, "z"),
        (jaxsurv.lynden_bell, "c"),
        (partial(jaxsurv.fit_truncation_copula, censoring="independent"), "alpha"),
    ):
        found = function(free, z, d, missing="drop")
        assert (found.n, getattr(found, field)) == (90, getattr(function(early, z, d), field))
        assert str(found)
    assert functional.conditional_kendall(free, z, d).z == pytest.approx(kendall(early, z, d).z)
    assert jaxsurv.lynden_bell(free, z, d).survival.conditional_on is None
    for axes in (
        jaxsurv.plot_truncation(free, z, d),
        jaxsurv.lynden_bell(free, z, d).entry_cdf.plot(),
    ):
        assert np.isfinite(axes.get_xlim()).all()
    pyplot.close("all")
    with pytest.raises(InputError, match="needs the time since entry"):
        jaxsurv.fit_truncation_copula(free, z, d, censoring="residual")


@pytest.mark.parametrize("call", CALLS)
def test_results_count_events_and_censorings(call):
    with warnings.catch_warnings(action="ignore"):
        assert "4 (1 censored)" in str(call(Z, D))
