"""Data that mean something else are refused, or get a finding."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv
from jaxsurv import DoubtError, InputError, simulate
from jaxsurv._data.cohort import Cohort
from jaxsurv._inputs.missing import Handling
from tests.samples import cohort, drawn

COLUMNS = "entry", "time", "died"
ROWS = pd.DataFrame(dict(zip(COLUMNS, cohort(0, 400, "age"), strict=True)))


def codes(rows, columns=COLUMNS, missing="raise", **options):
    """The findings, or the doubt for which the rows are refused."""
    try:
        checked = Cohort.check(*columns, rows, Handling(missing), **options)
    except DoubtError as refusal:
        return [refusal.code]
    return [found.code for found in checked.columns.findings]


def test_clean_rows_have_no_finding():
    assert codes(ROWS) == []


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (ROWS.assign(time=ROWS.time.where(ROWS.died)), COLUMNS),
        (ROWS.assign(time=ROWS.time.where(ROWS.died)).drop(columns="died"), (*COLUMNS[:2], None)),
        (ROWS.assign(died=np.where(ROWS.died, 1, np.nan)), COLUMNS),
        (ROWS.assign(entry=ROWS.entry.mask(ROWS.died & (ROWS.index % 2 == 0))), COLUMNS),
    ],
    ids=["blank exits", "dates of death", "blank statuses", "blank entries of the dead"],
)
def test_dropping_by_status_is_never_advised_and_always_noted(rows, columns):
    with pytest.raises(InputError, match="would bias the result") as refusal:
        codes(rows, columns)
    assert "drop" not in str(refusal.value)
    assert codes(rows, columns, "drop") == ["dropped_by_status"]


def test_dropping_at_random_is_seldom_noted():
    rng = np.random.default_rng(0)
    each = (ROWS.assign(time=ROWS.time.mask(rng.random(400) < 0.1)) for _ in range(200))
    assert sum(bool(codes(rows, missing="drop")) for rows in each) <= 5


def test_a_status_named_for_censoring_and_columns_that_are_left_out():
    rows = ROWS.assign(CNSR=1 - ROWS.died)
    with pytest.raises(DoubtError, match=r"data\['CNSR'\] == 0"):
        jaxsurv.conditional_kendall_test("entry", "time", "CNSR", data=rows)
    assert codes(rows, ("entry", "time", rows["CNSR"] == 0)) == []
    assert codes(ROWS, ("entry", "time", None)) == ["unused_status"]
    assert codes(ROWS.assign(Freq=2)) == ["unused_count"]
    others = ROWS.rename(columns={"died": "marital_status"}).assign(T=1, N=2, M=0)
    assert codes(others, ("entry", "time", None)) == []


def test_codes_piles_and_ages_that_nobody_reaches():
    hidden = np.where(ROWS.entry > ROWS.entry.quantile(0.9), 300 - ROWS.entry, 0)
    piled = ROWS.assign(entry=(ROWS.entry + hidden).round(6), time=ROWS.time + hidden)
    with pytest.raises(DoubtError, match=r"40 entries .* are exactly 300"):
        jaxsurv.lynden_bell(*COLUMNS, data=piled)
    found = jaxsurv.lynden_bell(*COLUMNS, data=piled, accept="piled_entries")
    assert (found.findings[0].code, found.findings[0].values["subjects"]) == ("piled_entries", 40)
    assert not any("late entrants" in x for x in found.cautions)
    assert codes(ROWS.assign(time=ROWS.time.mask(ROWS.index == 3, 9999))) == ["suspected_code"]
    months = ROWS.assign(age=ROWS.entry, time=ROWS.entry + 12 * (ROWS.time - ROWS.entry))
    assert codes(months, ("age", "time", "died")) == ["mixed_units"]


@pytest.mark.parametrize("design", ["prevalent", "age", "biobank"])
@pytest.mark.parametrize("n", [400, 60_000])
def test_repeated_rows_are_told_from_rounded_ones(design, n):
    x, z, d = cohort(1, n, design)
    for per_year in None, 365, 12, 1, 0.2:
        times = (x, z) if per_year is None else np.floor(np.array([x, z]) * per_year)
        rows = pd.DataFrame(dict(zip(COLUMNS, (*times, d), strict=True)))
        assert "repeated_rows" not in codes(rows)
        if per_year in (None, 365):
            assert "repeated_rows" in codes(pd.concat([rows] * 2, ignore_index=True))


def test_repeated_rows_in_the_other_kinds_of_data():
    windows = np.tile(drawn(simulate.doubly_truncated, 0, 60, width=(0.3, 0.7)), 2)
    with pytest.raises(DoubtError, match="repeat another"):
        jaxsurv.double_truncation_test(*windows)
    with pytest.raises(DoubtError, match="repeat another"):
        jaxsurv.efron_petrosian(
            *np.tile(drawn(simulate.flux_limited, 0, 100), 2), transform="log10"
        )
    pairs = np.tile(drawn(simulate.censored_pairs, 0, 100), 2)
    with pytest.raises(DoubtError, match="repeat another"):
        jaxsurv.paired_logrank_test(*pairs)


def test_members_numbered_by_their_times():
    times, events = np.random.default_rng(0).exponential(size=(2, 50)), np.ones(50)
    assert jaxsurv.paired_logrank_test(times[0], events, times[1], events).findings == ()
    for order, word in (1, "later"), (-1, "earlier"):
        first, second = np.sort(times, axis=0)[::order]
        with pytest.raises(DoubtError, match=f"Member 1 is never the {word}"):
            jaxsurv.paired_logrank_test(first, events, second, events)
