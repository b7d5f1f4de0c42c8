"""Follow-up that is split over (start, stop] rows."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv
from jaxsurv import DoubtError, InputError
from jaxsurv._data.subjects import look_split
from tests.inputs.test_inputs_and_results import TRUNCATION
from tests.samples import assert_same_json, split, truncated

COLUMNS = "entry", "time", "event"


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
@pytest.mark.parametrize("function", TRUNCATION)
def test_joined_rows_give_the_result_of_the_subjects(function):
    whole = truncated(2, 70)
    rows = split(*whole).sample(frac=1, random_state=0)
    assert_same_json(function(*COLUMNS, id="id", data=rows).to_dict(), function(*whole).to_dict())


def test_a_replicate_stands_at_the_subjects_last_row():
    whole = truncated(2, 70)
    rows = split(*whole)
    found = jaxsurv.quasi_independence_test(*COLUMNS, id="id", data=rows).replicates()
    expected = jaxsurv.quasi_independence_test(*whole).replicates()
    assert found[~rows.id.duplicated(keep="last")] == pytest.approx(expected)


ROWS = pd.DataFrame(
    dict(
        id=list("aabcd"), entry=[0, 2, 1, 2, 3.0], time=[2, 5, 6, 9, 7], event=[0, 1, 1, 1, 0], s=0
    )
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": [0, 3, 1, 2, 3]}, "cannot take gaps.*1 with a gap between rows: see rows 0, 1 "),
        ({"entry": [0, 1, 1, 2, 3]}, "'a' has rows that overlap"),
        ({"event": [1, 1, 1, 1, 0]}, "a row after an event"),
        ({"s": [0, 1, 0, 0, 0]}, "differ in strata"),
    ],
)
def test_rows_that_cannot_be_joined_are_named(change, message):
    with pytest.raises(InputError, match=message):
        jaxsurv.conditional_kendall_test(*COLUMNS, id="id", strata="s", data=ROWS.assign(**change))


@pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
def test_a_missing_value_drops_the_whole_subject():
    rows = ROWS.assign(event=[0, None, 1, 1, 0])
    found = jaxsurv.lynden_bell(*COLUMNS, id="id", data=rows, missing="drop")
    assert (found.n, found.n_dropped) == (3, 1)


@pytest.mark.filterwarnings("ignore::jaxsurv.BoundaryWarning")
@pytest.mark.parametrize("n", [60, 20_000])
def test_split_rows_are_noticed_in_any_order(n):
    x, z, d = truncated(0, n)
    cut = (x + z) / 2
    halves = pd.DataFrame(dict(entry=[*x, *cut], time=[*cut, *z], event=[False] * n + [*d]))
    coarse = split(*np.ceil(np.array([x, z]) * 8) / 8, d)
    for rows in split(x, z, d).sample(frac=1, random_state=0), halves, coarse, coarse[::-1]:
        with pytest.raises(DoubtError, match="id='patient'"):
            jaxsurv.conditional_kendall_test(*COLUMNS, data=rows)


@pytest.mark.parametrize("n", [30, 300, 30_000])
@pytest.mark.parametrize("grid", [1, 12, 365])
def test_coarse_cohorts_are_not_taken_for_split_rows(n, grid):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        entry, life = np.floor(rng.uniform(50, 70, n) * grid), rng.exponential(15 * grid, n)
        for lived in life, np.floor(life):
            columns = np.array([entry, entry + np.minimum(lived, 5 * grid), lived < 5 * grid])
            for order in slice(None), np.argsort(entry), np.argsort(columns[1]):
                x, z, d = columns[:, order]
                assert not look_split(x, z, d == 1)
