"""``fit_double_truncation_cox``."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._core import host
from jaxsurv._data.recording import Recording
from jaxsurv._data.rules import Rule
from jaxsurv._double_truncation.data import check_windows, strictly_inside, without_origins
from jaxsurv._double_truncation.npmle.assembly import Fitted
from jaxsurv._double_truncation.npmle.everyday import npmle_of
from jaxsurv._double_truncation.npmle.result import DoubleTruncationFit
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings, with_code
from jaxsurv._inputs.checking import Column, names_columns
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Given, read_covariates, terms_of
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import MAX_WORK, Boundary, CoxFitTies, Missing, check_option
from jaxsurv._regression.calls.cox import assemble_fit, check_estimates
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv._regression.calls.proportional import check_proportional_hazards
from jaxsurv._results.display import p_equals
from jaxsurv._results.hazard_ratios import HazardRatio
from jaxsurv._runtime import everyday
from jaxsurv._window_cox import doubts
from jaxsurv._window_cox.assembly import TASK, WindowModel
from jaxsurv._wording import counted, option

# The largest share of the subjects that is left out for sharing no window with the others.
_MOST_APART = 0.02


@everyday
def fit_double_truncation_cox(
    lower: Any,
    time: Column,
    upper: Any,
    *,
    covariates: Any,
    cluster: Column | None = None,
    ties: CoxFitTies = "efron",
    boundary: Boundary | None = None,
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> CoxFit:
    """Fit Cox's model to times that are seen only within limits (Mandel et al., 2018).

    The hazard ratios are those in the population, and their errors allow for estimating each
    time's chance of being seen. There must be no censoring. The limits must be independent of the
    time, which ``double_truncation_test`` checks, and of the covariates; and every time must have
    had some chance of being seen. The call refuses if either of the last two is in doubt.

    The most extreme times may share no window with the others, and then cannot be compared with
    them. Up to 2% of the subjects are left out for that, and a finding names their rows.

    Parameters
    ----------
    lower, time, upper
        Arrays, or column names of ``data``. For right truncation, pass None as ``lower``.
    boundary
        As for ``double_truncation_npmle``.
    strata
        Labels of groups that each have their own baseline hazard.

    The other arguments are those of ``fit_cox``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> cases = dict(covariates="group", data=load_aids(), ties="breslow", boundary="closed")
    >>> doubts = ["not_identified"]  # nobody with a long incubation could be seen
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fit = fit_double_truncation_cox(None, "incubation", "lapse", accept=doubts, **cases)
    >>> round(fit.coef["group = child"], 3)
    1.533
    """
    given, named = read_covariates(covariates, data), (lower, time, upper, cluster, strata)
    if names_columns(covariates) and not any(map(names_columns, (*named, case_weights))):
        data = None  # it has served
    handling = Handling(missing, missing_values, accept)
    shared = dict(data=data, handling=handling, strata=strata, case_weights=case_weights)
    columns = check_windows(lower, time, upper, None, given, cluster, **shared)
    return window_cox_of(columns, given, ties, boundary, max_work)


def window_cox_of(
    given: Columns,
    covariates: Given,
    ties: CoxFitTies,
    stated: Boundary | None,
    max_work: float | None,
    npmle: DoubleTruncationFit | None = None,
) -> CoxFit:
    """``fit_double_truncation_cox`` of a checked sample, with its NPMLE if that is at hand."""
    check_option("ties", ties, CoxFitTies)
    if not covariates.names:
        raise InputError(f"Cox's model needs a covariate. Name one with {option('covariates')}.")
    given = without_origins(given, stated)
    npmle = npmle or _pooled_npmle(given, stated, max_work)
    boundary = npmle.boundary
    columns, findings = strictly_inside(given, boundary), Findings(TASK, given.findings)
    causes, apart = ["on a limit"] if npmle.n_excluded else [], npmle._apart
    if apart is not None and columns.subjects(apart) <= _MOST_APART * columns.subjects():
        columns = _without_outliers(columns, apart, findings)
        npmle, causes = _pooled_npmle(columns, boundary, max_work), [*causes, "with outlying times"]
    for doubt in with_code(npmle.findings, Code.BOUNDARY_MATTERS):
        findings.add(Code.BOUNDARY_MATTERS, doubt.message, about=doubt.about, **doubt.values)
    fields: dict[str, Any] = dict(
        loglik=None,
        entry_test=None,
        boundary=boundary,
        n_excluded=given.subjects() - columns.subjects(),
        _title=f"{TASK} (Mandel et al., 2018)",
        _why_excluded=" or ".join(causes),
    )
    if npmle.reason:
        findings.fail(Code.NO_SOLUTION, f"The chance of being seen is unknown. {npmle.reason}")
        return _without_estimate(columns, covariates, ties, fields | findings.fields())
    model = WindowModel(columns, npmle._fitted, covariates, ties, max_work)
    check_estimates(model, Rule("closed", Recording.EXACT), findings)
    for uneven in with_code(npmle.findings, Code.UNEVEN_WEIGHTS):
        findings.add(
            Code.UNEVEN_WEIGHTS,
            f"Few windows cover the time {uneven.values['time']:g}, so one subject there stands "
            f"for {uneven.values['mass']:.0%} of the population. A few such rows carry the hazard "
            "ratios, and their intervals may be too narrow. See whether they hold without them.",
            **uneven.values,
        )
    _check_assumptions(model, npmle._fitted, findings)
    test = partial(check_proportional_hazards, model, model.sums_with_time)
    return assemble_fit(model, findings, _survival=model.curve, _test_proportional=test, **fields)


def _pooled_npmle(
    columns: Columns, boundary: Boundary | None, max_work: float | None
) -> DoubleTruncationFit:
    """Strata have their own baselines, but share one distribution of the limits."""
    values = {name: x for name, x in columns.values.items() if name != "strata"}
    return npmle_of(replace(columns, values=values), boundary, max_work)


def _without_outliers(columns: Columns, apart: np.ndarray, findings: Findings) -> Columns:
    """Leave out the rows whose chance of being seen cannot be estimated, and say so."""
    rest, subjects = columns.subset(np.flatnonzero(~apart)), columns.subjects(apart)
    findings.add(
        Code.OUTLYING_TIMES,
        f"The fit leaves out {counted(subjects, 'subject')}, {columns.at(apart)}. The windows do "
        "not link those times with the others, so their chance of being seen is unknown. The fit "
        f"is for times from {rest['time'].min():g} to {rest['time'].max():g}, and holds if few in "
        "the population lie beyond them.",
        subjects=subjects,
    )
    return rest


def _without_estimate(
    columns: Columns, covariates: Given, ties: str, fields: dict[str, Any]
) -> CoxFit:
    terms, references = terms_of(covariates, columns, np.ones(len(columns)))
    unused: dict[str, Any] = dict(_survival=None, _test_proportional=None, n_clusters=None)
    return CoxFit(
        hazard_ratios={term.name: HazardRatio(math.nan, math.nan) for term in terms},
        references=references,
        covariance=np.full((len(terms),) * 2, np.nan),
        chi_square=math.nan,
        df=0,
        pvalue=math.nan,
        ties=ties,
        variance="robust",
        n=columns.subjects(),
        n_events=columns.subjects(),
        n_dropped=columns.n_dropped,
        n_strata=len(columns.groups()),
        **unused | fields,
    )


def _check_assumptions(model: WindowModel, npmle: Fitted, findings: Findings) -> None:
    columns, end = model.columns, float(model.columns["upper"].max())
    if doubts.may_go_on(npmle.cdf.times, npmle.masses, np.asarray(npmle.sample.seen), end):
        findings.refuse(
            Code.NOT_IDENTIFIED,
            f"No time beyond {end:g} could have been seen, and the times do not clearly end before "
            "that. If some subjects have later times, the hazard ratios are not identified: they "
            "are then for those whose time is at most that, and can be far from the population's. "
            "No data of this kind can tell.",
            end=end,
        )
    # Tied times are shuffled, or a file that is sorted by its limits would hide the relation.
    order = np.random.default_rng(0).permutation(len(columns))
    order = order[host.stable_order(host.sort_column(columns["time"]).rank[order])]
    finite = [np.isfinite(x) & (x.min() < x.max()) for x in (columns["lower"], columns["upper"])]
    span = npmle.cdf.times[[0, -1]]
    limits = [
        np.clip(columns[name][order], *span) / max(np.ptp(span), 1e-300)
        for name, varies in zip(("lower", "upper"), finite, strict=True)
        if varies.any()
    ]
    scale = model.scales.scale
    terms = np.array([x.values(columns)[order] / scale[k] for k, x in enumerate(model.terms)])
    count = np.ones(len(order)) if columns.weights is None else columns.weights[order]
    if limits and (pvalue := doubts.windows_pvalue(np.array(limits), terms, count)) < 0.01:
        findings.refuse(
            Code.ENTRY_RELATED,
            f"Given the time, the limits are related to the covariates ({p_equals(pvalue)}), which "
            "the model assumes they are not. Its hazard ratios may be biased. Estimate each "
            "group's distribution by itself, which needs no such assumption.",
            pvalue=pvalue,
        )
