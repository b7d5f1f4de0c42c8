"""The methods for pairs, current status, windows, surveys and groups keep their rows there too."""

from functools import cache, partial

import jax
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import simulate
from tests.accelerator.bus import watching
from tests.accelerator.samples import N, cohort, on_device

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")]


@cache
def drawn(sampler, names, **options):
    with jax.enable_x64(True):
        columns = map(np.array, sampler(jax.random.key(0), N, **options))
    return dict(zip(names.split(), columns, strict=True))


pairs = partial(
    drawn,
    simulate.censored_pairs,
    "time1 event1 time2 event2",
    tau=0.1,
    censoring_rate=0.3,
    shared_censoring=True,
)
panel = partial(drawn, simulate.current_status, "time status", tau=0.1)
windows = partial(drawn, simulate.doubly_truncated, "lower time upper", width=(0.25, 1.0))
survey = partial(drawn, simulate.flux_limited, "value limit covariate", evolution=3)


def plus(sample, name, width=None):
    shape = N if width is None else (N, width)
    return lambda: sample() | {name: np.random.default_rng(0).standard_normal(shape)}


def in_strata(call):
    return partial(call, strata=np.arange(N) % 100)


def one_outcome():
    return panel() | {"status": panel()["status"][:, 0].copy()}


# By name: the call, its columns, the bytes a row of its labels, and its waits beyond one a step.
TWICE = dict(n_resamples=2, seed=0)
NUMBERS = {
    "paired log-rank": (js.paired_logrank_test, pairs, 0, 2),
    "paired independence, in strata": (in_strata(js.paired_independence_test), pairs, 4, 2),
    "paired copula": (js.fit_paired_copula, pairs, 0, 5),
    "joint survival test": (partial(js.joint_survival_test, **TWICE), pairs, 0, 4),
    "current status, in strata": (in_strata(js.current_status_test), panel, 4, 3),
    "current status, adjusted": (js.current_status_test, plus(panel, "covariates", 2), 0, 5),
    "bootstrap": (partial(js.current_status_test, method="bootstrap", **TWICE), panel, 0, 4),
    "current-status copula": (partial(js.fit_current_status_copula, **TWICE), panel, 0, 7),
    "windows": (js.double_truncation_test, windows, 0, 4),
    "windows and a covariate": (js.double_truncation_test, plus(windows, "covariate"), 0, 5),
    "since entry": (js.time_since_entry_test, cohort, 0, 7),
    "log-rank": (partial(js.logrank_test, group=np.arange(N) % 3), cohort, 8, 2),
}
# These have curves with a step for each row. Last are the bytes a row that come back for them.
CURVES = {
    "current-status curve": (js.current_status_cdf, one_outcome, 40),
    "Cox in windows": (
        partial(js.fit_double_truncation_cox, accept="not_identified"),
        plus(windows, "covariates", 2),
        30,
    ),
    "survey": (partial(js.efron_petrosian, transform="log10"), survey, 20),
    "population": (js.population_survival, partial(cohort, "covariates"), 65),
}


def numbers(result):
    """A result's floats, apart from its curves and grids."""
    return {name: x for name, x in vars(result).items() if isinstance(x, float)}


@pytest.mark.parametrize("name", NUMBERS)
def test_the_rows_go_up_once_and_only_numbers_come_back(name, as_accelerator, steps, capfd):
    call, columns, labels, waits = NUMBERS[name]
    expected, given = call(**columns()), on_device(columns())
    for arrays, once in (columns(), sum(x.nbytes for x in columns().values())), (given, 0):
        steps.clear()
        with as_accelerator(), watching(capfd) as traffic:
            result = call(**arrays)
        assert numbers(result) == pytest.approx(numbers(expected), rel=1e-5, nan_ok=True)
        assert list(map(str, result.findings)) == list(map(str, expected.findings))
        assert once <= traffic.sent - labels * N < once + N / 10
        # Events are counted by group on the host, where the groups' labels are.
        assert 0 < traffic.fetched < N * (1 + (name == "log-rank" and not once))
        assert traffic.waits <= len(steps) + waits


@pytest.mark.parametrize("name", CURVES)
def test_the_rows_go_up_once_and_only_curves_come_back(name, as_accelerator, capfd):
    call, columns, back = CURVES[name]
    expected, once = call(**columns()), sum(x.nbytes for x in columns().values())
    with as_accelerator(), watching(capfd) as traffic:
        result = call(**columns())
    assert numbers(result) == pytest.approx(numbers(expected), rel=1e-5, nan_ok=True)
    assert once <= traffic.sent < once + 2 * N
    assert traffic.fetched < back * N


@pytest.mark.parametrize(
    ("call", "columns", "spoil", "message"),
    [
        (js.paired_logrank_test, pairs, lambda x: x["time2"].put(7, np.nan), "time2 is missing"),
        (js.paired_logrank_test, pairs, lambda x: x["time1"].put(7, -99), "code for missing"),
        (js.paired_logrank_test, pairs, lambda x: np.add(x["time1"], 1, out=x["time2"]), "never"),
        (js.current_status_test, panel, lambda x: x["status"].fill(False), "no events"),
        (js.double_truncation_test, windows, lambda x: x["time"].put(7, 5), "above upper in row 7"),
    ],
)
def test_faults_on_the_device_get_the_hosts_own_errors(
    call, columns, spoil, message, as_accelerator
):
    spoil(given := {name: x.copy() for name, x in columns().items()})
    with as_accelerator(), pytest.raises(js.InputError, match=message):
        call(**on_device(given))
