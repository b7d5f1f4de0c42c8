"""Cox's model on rows and covariates as studies keep them, beside the literal reference."""

import numpy as np
import pandas as pd
import pytest

from jaxsurv import InputError, fit_cox, reports
from tests.references.regression import Cox
from tests.regression.test_cox import COLUMNS, codes, study
from tests.samples import split

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
ROWS, RNG = study(), np.random.default_rng(0)
PIECES = split(ROWS.entry, ROWS.time, ROWS.event, 0.5).join(ROWS[["dose"]], "id")


def literal(rows, covariates, strata=0):
    columns, ones = (rows[x].to_numpy() for x in COLUMNS), np.ones(len(rows))
    terms = np.reshape(np.asarray(covariates, float), (len(rows), -1))
    return Cox(*columns, terms, "open", "efron", np.asarray(strata * ones), 0).coefficients(ones)


def coefficients(rows, covariates, **options):
    return [*fit_cox(*COLUMNS, covariates=covariates, data=rows, **options).coef.values()]


def test_a_missed_visit_costs_only_its_own_row():
    rows = PIECES.assign(lab=np.where(RNG.random(len(PIECES)) < 0.1, np.nan, PIECES.entry % 0.3))
    with pytest.raises(InputError, match="keep their other rows"):
        coefficients(rows, ["dose", "lab"], id="id")
    complete = rows.dropna()
    found = coefficients(rows, ["dose", "lab"], id="id", missing="drop")
    assert found == pytest.approx(literal(complete, complete[["dose", "lab"]]))


def test_recurrent_events_are_sent_to_clusters():
    rows = PIECES.assign(event=RNG.random(len(PIECES)) < 0.3)
    with pytest.raises(InputError, match=r"recurrent events .* cluster="):
        coefficients(rows, "dose", id="id")
    assert coefficients(rows, "dose", cluster="id") == pytest.approx(literal(rows, rows.dose))


def test_those_who_enter_after_the_studys_end_are_left_out():
    found = reports.cox(*COLUMNS, covariates="dose", data=ROWS, study_end=0.8).to_dict()
    early = ROWS[ROWS.entry <= 0.8]
    early = early.assign(event=early.event & (early.time <= 0.8), time=early.time.clip(upper=0.8))
    assert found["rows"]["after_study_end"] == len(ROWS) - len(early) > 0
    assert found["fit"]["coef"]["dose"] == pytest.approx(literal(early, early.dose)[0])


def test_starts_in_32_bits_meet_their_stops_in_64():
    rows = PIECES.assign(entry=PIECES.entry * np.pi, time=PIECES.time * np.pi)
    narrow = rows.astype({"entry": np.float32})
    assert coefficients(narrow, "dose", id="id") == pytest.approx(literal(rows, rows.dose))


def test_a_case_cohort_sample_is_not_blamed_on_entry():
    rows = study(1, 900)
    is_sampled = rows.index % 4 == 0
    rows = rows.assign(entry=rows.entry.where(is_sampled, rows.time - 1e-5), id=rows.index)
    fit = fit_cox(*COLUMNS, covariates="dose", cluster="id", data=rows[is_sampled | rows.event])
    assert (codes(fit), codes(fit.entry_test)) == ([], ["case_cohort"])


def test_powers_of_a_year_are_all_fitted():
    year = RNG.integers(2000, 2021, len(ROWS))
    powers = np.power.outer(year * 1.0, [1, 2, 3])
    expected = literal(ROWS, np.power.outer((year - 2010) / 10, [1, 2, 3]))
    assert coefficients(ROWS, powers)[2] == pytest.approx(expected[2] / 1000, rel=1e-5)


def test_a_tiny_unit_is_printed_per_many():
    fit = fit_cox(*COLUMNS, covariates="income", data=ROWS.assign(income=5e4 + 1e4 * ROWS.dose))
    assert "income per 10,000" in str(fit)
    assert fit.coef["income"] == pytest.approx(literal(ROWS, ROWS.dose)[0] / 1e4)


def test_strata_may_lie_far_apart():
    found = coefficients(ROWS, ROWS.dose + 2000 * ROWS.site, strata="site")
    assert found == pytest.approx(literal(ROWS, ROWS.dose, ROWS.site))


def test_a_covariate_may_rise_far_with_time():
    rising = PIECES.dose + 80 * (PIECES.entry // 0.5)
    assert coefficients(PIECES, rising, id="id") == pytest.approx(literal(PIECES, PIECES.dose))


def test_a_reference_can_be_chosen_and_two_terms_cannot_share_a_name():
    found = coefficients(ROWS, "arm", reference={"arm": "c"})
    assert found == pytest.approx(literal(ROWS, pd.get_dummies(ROWS.arm)[["a", "b"]]))
    with pytest.raises(InputError, match="'a', 'b', 'c'"):
        coefficients(ROWS, "arm", reference={"arm": "z"})
    with pytest.raises(InputError, match="'arm', 'arm = b' both give a term"):
        coefficients(ROWS.assign(**{"arm = b": ROWS.dose}), ["arm", "arm = b"])
