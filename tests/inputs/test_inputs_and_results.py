"""What the everyday functions accept, how they refuse the rest, and how results show."""

import json
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.special import log_ndtr

import jaxsurv
from jaxsurv import InputError, WorkLimitError
from jaxsurv import _runtime as runtime
from jaxsurv import quasi_independence_test as quasi
from tests.samples import truncated

X, Z, D = [0, 1, 2, 3, 1], [4, 6, 5, 9, 7], [1, 1, 0, 1, 1]
TABLE = {"entry": X, "time": Z, "event": D}
TRUNCATION = [
    quasi,
    jaxsurv.conditional_kendall_test,
    jaxsurv.censoring_test,
    jaxsurv.lynden_bell,
    jaxsurv.fit_truncation_copula,
    jaxsurv.select_copula,
    jaxsurv.entry_score_test,
]
CALLS = [lambda time, event, f=f, **options: f(X, time, event, **options) for f in TRUNCATION]
CALLS += [
    lambda time, event, f=f, **options: f(time, event, Z, event, **options)
    for f in (
        jaxsurv.paired_logrank_test,
        jaxsurv.paired_independence_test,
        jaxsurv.joint_survival,
        jaxsurv.joint_survival_test,
    )
]
CALLS += [
    jaxsurv.current_status_cdf,
    lambda time, event, **options: jaxsurv.current_status_test(
        time, np.column_stack([event, event]), **options
    ),
]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("time", "event", "message"),
    [
        (Z[:4], D, "lengths differ.*time1? has 4"),
        ([4, np.nan, 5, np.inf, 2], D, r"time1? is missing.*rows 1, 3 .*missing='drop'"),
        ([4, None, 5, 9, 2], D, r"row 1 "),
        (Z, [1, 2, 2, 1, 2], r"values 1, 2; see rows 1, 2, 4.*status == 2"),
        (Z, [0] * 5, "no events"),
        ([4, "six", 5, 9, 2], D, "not numeric"),
        (pd.to_datetime(Z, unit="D"), D, "dates"),
        ("time", D, "data="),
    ],
)
def test_every_function_refuses_bad_columns(call, time, event, message):
    with pytest.raises(InputError, match=message):
        call(time, event)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, [4, 6, 1, 9, 2]), {}, r"before entry in row 2 .*correct or remove"),
        ((np.add(X, 70), Z), {}, "duration"),
        (([0, 1], [2, 3]), {}, "Too few rows: 2"),
        (([X, X], [Z, Z]), {}, "single column"),
        ((X, np.array(Z) + 2**60), {}, r"beyond 2\*\*53"),
        ((X, X), {"boundary": "open"}, "leaves too few rows"),
        (("entry", "tiem"), {"data": TABLE}, "Did you mean 'time'"),
        ((X, Z), {"data": TABLE}, "no argument names a column"),
        ((X, Z), {"strata": list("aaabb")}, "label 'b'"),
        ((X, Z), {"weight": np.nan}, "not an option"),
        ((X, Z), {"weight": True}, "not an option"),
        ((X, Z), {"weight": np.log}, "jax.numpy"),
        ((X, Z), {"weight": lambda v: jnp.log(v - 1)}, "not finite"),
        *[
            ((X, Z), {name: "x"}, f"{name}='x'")
            for name in (
                "weight",
                "censoring",
                "variance",
                "boundary",
                "alternative",
                "missing",
                "max_work",
            )
        ],
    ],
)
def test_truncation_errors_name_the_cause(arguments, options, message):
    with pytest.raises(InputError, match=message):
        quasi(*arguments, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monitoring": "general"}, "method='analytic' only"),
        ({"bias_adjust": False}, "no bias adjustment"),
        ({"method": "analytic", "monitoring": "common"}, "same order"),
        ({"method": "analytic", "monitoring": "independent", "weight": "frank"}, "unweighted"),
        ({"method": "bootstrap", "n_resamples": 1}, "at least 2"),
        ({"method": "bootstrap", "seed": 1.5}, "whole number"),
    ],
)
def test_current_status_options_that_clash(options, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.current_status_test(
            np.column_stack([X, Z]), np.column_stack([D, D[::-1]]), **options
        )


@pytest.mark.parametrize(
    "convert",
    [
        np.float32,
        np.int8,
        tuple,
        jnp.asarray,
        pd.Series,
        pl.Series,
        pa.array,
        lambda x: pd.array(x, "Int64"),
    ],
)
def test_every_kind_of_column_gives_the_same_result(convert):
    assert quasi(convert(X), convert(Z), convert(D)).z == quasi(X, Z, D).z


@pytest.mark.parametrize("convert", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_missing_rows_are_dropped_on_request_and_counted(convert):
    data = convert(
        {"entry": [*X, None, 0], "time": [*Z, 1, 1], "event": [*map(bool, D), True, None]}
    )
    found = quasi("entry", "time", "event", data=data, missing="drop")
    assert (found.z, found.n, found.n_dropped) == (quasi(X, Z, D).z, 5, 2)
    assert "2 dropped" in str(found)


def test_masked_values_are_missing():
    with pytest.raises(InputError, match="row 2 "):
        quasi(X, np.ma.masked_equal(Z, 5))


@pytest.mark.parametrize("test", TRUNCATION[:2])
def test_degenerate_samples_say_why(test):
    for entry, time, reason in (
        ([0, 2, 4], [1, 3, 5], "no comparable pairs"),
        ([0, 0, 0], [1, 2, 3], "zero variance"),
    ):
        with pytest.warns(jaxsurv.DegenerateWarning, match=reason):
            found = test(entry, time)
        assert np.isnan(found.pvalue)
        assert json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize("test", TRUNCATION[:2])
def test_one_sided_and_far_tail_pvalues(test):
    sample = truncated(0, 400, dependence=0.95)
    both, positive, negative = (
        test(*sample, alternative=side) for side in ("two-sided", "positive", "negative")
    )
    assert "positive association" in str(both)
    assert positive.pvalue < 1e-13
    assert np.log(positive.pvalue) == pytest.approx(log_ndtr(-abs(both.z)))
    assert (both.pvalue / positive.pvalue, negative.pvalue) == pytest.approx((2, 1))


def test_without_censoring_the_closed_rule_is_compared_with_the_open_one():
    sample = truncated(0, 2000, grid=4, censoring=0)
    opened = quasi(*sample, boundary="open")
    with pytest.warns(jaxsurv.BoundaryWarning, match="would move z"):
        assert quasi(*sample, boundary="closed").details == {"z_open": opened.z}
    assert quasi(*sample).z == opened.z
    with pytest.warns(jaxsurv.BoundaryWarning):
        jaxsurv.fit_truncation_copula(*sample, boundary="closed")


@pytest.mark.parametrize(
    ("options", "cheaper"),
    [
        ({"weight": "frank", "censoring": "residual"}, "censoring='independent'"),
        ({"weight": jnp.sqrt}, "named weight"),
        ({"variance": "analytic"}, "jackknife"),
    ],
)
def test_too_much_work_is_refused_up_front(options, cheaper):
    with pytest.raises(WorkLimitError, match=f"{cheaper}.*max_work=None"):
        quasi(*truncated(0, 200_000), **options)


def test_the_limit_can_be_lifted_and_only_a_terminal_shows_progress(monkeypatch, capsys):
    test = partial(jaxsurv.joint_survival_test, X, [1] * 5, Z, [1] * 5, statistic="ks")
    with pytest.raises(WorkLimitError, match="statistic='cvm'"):
        test(max_work=10)
    monkeypatch.setattr(runtime, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(runtime, "_QUIET_WORK", 0)

    def shows_a_bar():
        assert test(max_work=None, n_resamples=9).pvalue > 0
        return "%|" in capsys.readouterr().err

    assert not shows_a_bar()
    monkeypatch.setattr(runtime.sys.stderr, "isatty", lambda: True)
    assert shows_a_bar()
    with runtime.progress_bars(False):
        assert not shows_a_bar()
    monkeypatch.setenv("JAXSURV_PROGRESS", "0")
    assert not shows_a_bar()


def test_progress_never_runs_backwards():
    budget, shares = runtime.Budget("a task"), []
    for more in 10, 1000, 5:
        budget.expect(more)
        for _ in range(4):
            budget.advance(more / 5)
            shares.append(budget._share)
    assert (np.diff(shares) > 0).all()
    assert shares[-1] < 1


@pytest.mark.parametrize("call", CALLS)
def test_every_result_prints_and_serialises(call):
    with warnings.catch_warnings(action="ignore"):
        found = call(Z, D)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["n"] == 5
    assert found._repr_html_().startswith("<table>")
    assert "\n" in str(found)
    with pytest.raises(AttributeError):
        found.n = 6


def test_everyday_functions_point_to_their_twins_under_jit():
    with pytest.raises(InputError, match=r"jaxsurv\.functional"):
        jax.jit(quasi)(np.array(X), np.array(Z))
