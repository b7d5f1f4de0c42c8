"""The test for a healthier or sicker spell after entry."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core.derivatives import nan_slopes_in
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.stays import STRETCHES, part_names
from jaxsurv._data.twin_cohort import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arrays import ColumnSet, Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import Covariates, read_covariates
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled
from jaxsurv._options import Boundary, CoxFitTies, CoxVariance, Missing
from jaxsurv._regression.calls import cox
from jaxsurv._regression.calls.model import (
    HostModel,
    TracedModel,
    check_clusters,
    check_regression,
    chi_square,
    coefficients,
    like_z,
    rejects,
    score_distances,
)
from jaxsurv._regression.calls.proportional import without_proportionality
from jaxsurv._regression.cox import fit
from jaxsurv._regression.cox.sums import cox_score
from jaxsurv._regression.since_entry import Clock, Stretches, clock_of, fit_stretches, split_stays
from jaxsurv._results.display import Line, number, p_equals
from jaxsurv._results.hazard_ratios import HazardRatio, ratio_lines
from jaxsurv._results.hypothesis_tests import ChiSquareResult, chi_square_fields
from jaxsurv._results.inference import wald_test
from jaxsurv._runtime import Budget, everyday

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WHAT = "the test of time since entry"
_LEVEL = 0.05
# Two searches and two more passes, most of them over four pieces of each row.
_USUAL_PASSES = 30
# With fewer events the first stretch has under five, and the chi-square is rough.
_FEW_EVENTS = 35


@dataclass(frozen=True, repr=False, kw_only=True)
class TimeSinceEntryResult(ChiSquareResult):
    """A chi-square test, with the hazard ratio of each stretch of time since entry.

    ``hazard_ratios`` are by the stretch's name, against the last stretch, whose name is
    ``reference``. ``cuts`` are the times since entry at which the others end.

    If the test rejects at 5%, ``spell`` says whether the hazard just after entry is lower
    ("healthier") or higher ("sicker") than later, and ``suggested_lag`` is the first cut after
    which the stretches no longer differ. Otherwise both are None.
    """

    hazard_ratios: Mapping[str, HazardRatio]
    reference: str
    cuts: tuple[float, ...]
    spell: Literal["healthier", "sicker"] | None
    suggested_lag: float | None

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the hazard ratios with their intervals, and return the axes."""
        import pandas as pd

        from jaxsurv._results.plots.effects import plot_forest

        if not self.hazard_ratios:
            raise InputError(f"There are no hazard ratios to draw. {self.reason or ''}")
        rows = {
            f"{name} after entry, against {self.reference}": (
                x.ratio,
                *x.confidence_interval(level),
            )
            for name, x in self.hazard_ratios.items()
        }
        columns = ["hazard_ratio", "lower", "upper"]
        return plot_forest(pd.DataFrame.from_dict(rows, "index", columns=columns), ax, level)

    def _effect_lines(self) -> list[Line]:
        return ratio_lines(
            {f"{k} against {self.reference}": x for k, x in self.hazard_ratios.items()}
        )

    def _conclusion(self) -> str:
        if self.reason:
            return self.reason
        if self.pvalue >= 0.05:
            return "There is no clear evidence of a healthier or sicker spell after entry."
        if self.spell is None:
            return "The hazard depends on the time since entry, at the 5% level."
        return (
            f"There is evidence of a {self.spell} spell after entry, at the 5% level. Starting "
            f"follow-up {number(self.suggested_lag)} after entry steps over it."
        )


@everyday
def time_since_entry_test(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    covariates: ColumnSet = None,
    formula: str | None = None,
    cluster: Column | None = None,
    ties: CoxFitTies = cox.Options.ties,
    variance: CoxVariance | None = None,
    boundary: Boundary | None = None,
    strata: Column | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = cox.Options.max_work,
) -> TimeSinceEntryResult:
    """Test for a healthier or sicker spell after entry, as in volunteers or in referred patients.

    Time since entry is cut into four stretches, which end at 15%, 35% and 60% of the events. This
    is the score test of their indicators, in Cox's model with the covariates and three smooth terms
    in entry. Time is entry plus time since entry, so a steady drift cannot be told from an effect
    of entry itself: only a bend is tested. A change at entry that lasts for good is never seen.

    Parameters
    ----------
    entry
        The time of entry, from which the stretches are measured.
    covariates
        As for ``fit_cox``. There need not be any.
    formula
        In place of those, as for ``fit_cox``.

    The other arguments are those of ``fit_cox``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> homes = dict(data=load_channing(), boundary="open")
    >>> result = time_since_entry_test("entry", "time", "event", covariates="sex", **homes)
    >>> list(result.hazard_ratios), result.spell
    (['up to 22', '22 to 46', '46 to 77'], None)
    """
    given = read_covariates(covariates, data, formula)
    options = cox.Options(
        ties=ties,
        variance=variance,
        boundary=boundary,
        has_clusters=cluster is not None,
        max_work=max_work,
    )
    others: dict[str, Any] = dict(strata=strata, case_weights=case_weights, id=id, cluster=cluster)
    handling = Handling(missing, missing_values, accept)
    cohort = check_regression(entry, time, event, data, handling, given, **others)
    return run(cohort, given, options)


def run(cohort: Cohort, covariates: Covariates, options: cox.Options) -> TimeSinceEntryResult:
    """Make the test, with the options of Cox's model. The cohort holds the covariates."""
    cohort.require_finite_entries(_WHAT)
    cohort.require_true_entries()

    def pvalue_under(rule: Boundary) -> str:
        return p_equals(run(cohort, covariates, replace(options, boundary=rule)).pvalue)

    rule, findings = cohort.rule(options.boundary, "test", pvalue_under), cohort.findings(_WHAT)
    boundary, task, model, max_work = (
        rule.boundary,
        _WHAT.capitalize(),
        options.of_model,
        options.max_work,
    )

    def fitted(cohort: Cohort) -> tuple[HostModel, Clock, Stretches]:
        sample = HostModel.of(cohort, covariates, model, boundary, task, max_work)
        clock = _clock(sample)
        with Budget(task, max_work) as budget:
            width = len(sample.terms) + model.df + len(STRETCHES)
            budget.check(_USUAL_PASSES * fit.pass_work(sample.rows.n, width))
            given = (sample.model, sample.search.trial, clock, sample.ties)
            return sample, clock, fit_stretches(*given, HostDriver(budget))

    sample, clock, found = fitted(cohort)
    tested = sample
    if rejects(found.test) and (strata := without_proportionality(sample, findings)):
        tested, clock, found = fitted(strata)
    df, cuts = int(found.test.tested.sum()), np.asarray(clock.cuts)
    _examine(sample, found, findings)
    summary = sample.rows.summary
    has_ties = summary.has_entry_ties or summary.has_censoring_ties
    if findings.reason is None and rule.compares and has_ties:
        distances = score_distances(found.test, boundary, _other_scores(tested, found))
        rule.judge(_WHAT, *distances, findings, like_z(found.test))
    fields = chi_square_fields(found.test.chi_square, df, None, "", findings.reason is None, "")
    logs, covariance, estimated = _effects(found, findings)
    names, is_used = part_names(cuts), np.isfinite(cuts)
    ratios = {
        name: HazardRatio(float(logs[k]), float(np.sqrt(covariance[k, k])))
        for name, k in zip(names, np.flatnonzero(is_used), strict=False)
        if estimated[k]
    }
    lag = spell = None
    if fields["pvalue"] < _LEVEL and estimated.any():
        lag, spell = _spell(
            cuts[estimated], logs[estimated], covariance[np.ix_(estimated, estimated)]
        )
    return TimeSinceEntryResult(
        test="Test of time since entry",
        options=dict(
            ties=options.ties, variance="robust" if model.robust else "model", boundary=boundary
        ),
        hazard_ratios=ratios,
        reference=names[-1],
        cuts=tuple(_as_recorded(x, cuts) for x in cuts[is_used]),
        spell=spell,
        suggested_lag=lag,
        **fields,
        **sample.counts(),
        **findings.fields(),
    )


def _as_recorded(cut: float, cuts: np.ndarray) -> float:
    """A cut as the user would write it, without the allowance for round-off."""
    return round(float(cut), 6 - math.ceil(math.log10(cuts.max())))


def _clock(sample: HostModel) -> Clock:
    stays = sample.model.stays
    return clock_of(sample.entries(stays.count)[0], sample.rows.exit_times(), stays)


def _examine(sample: HostModel, found: Stretches, findings: Findings) -> None:
    sample.diagnose(findings, "test", "The test stands, and takes it at that limit.")
    df = int(found.test.tested.sum())
    if findings.reason:
        return
    if not found.without.settled:
        findings.fail(
            Code.NO_SOLUTION, "The effect of entry has no estimate: there are too few events."
        )
    elif not df:
        findings.fail(
            Code.NO_VARIANCE,
            "Those at risk together do not differ in time since entry, beyond what their entries "
            "explain, so there is nothing to test.",
        )
    else:
        remedy = "Use the model's variance, without clusters."
        check_clusters(sample.n_clusters, df, bool(found.test.full_rank), "test", remedy, findings)
    if findings.reason:
        return
    if sample.n_events < _FEW_EVENTS:
        findings.add(
            Code.FEW_EVENTS,
            f"There are only {sample.n_events:.0f} events, so the p-value is rough.",
            events=round(sample.n_events),
        )


def _other_scores(sample: HostModel, found: Stretches) -> list[np.ndarray]:
    """The score of all the terms under the open rule, and under the rounded one."""
    if sample.boundary == "rounded":
        return [np.asarray(found.scores[0]), np.mean(found.scores, axis=0)]
    stays = split_stays(sample.rows.stays("rounded"), found.pieces.stays.start)
    terms = found.pieces.scaled.terms
    return [
        np.asarray(cox_score(stays._replace(stops=x), terms, found.without.trial, sample.method))
        for x in (stays.stops[:1], stays.stops)
    ]


def _effects(found: Stretches, findings: Findings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stretches' log hazard ratios, their covariance, and which have an estimate."""
    own, search = slice(-len(STRETCHES), None), found.search
    scaled = fit.Scaled(None, *jax.device_get(found.pieces.scaled[1:]))  # type: ignore[arg-type]
    scale, estimated = np.asarray(scaled.scale[own]), np.asarray(search.kept[own])
    if findings.reason is None and (not search.settled or fit.diverging(search, scaled)[own].any()):
        findings.add(
            Code.INFINITE_RATIO,
            "The test stands, but the stretches' hazard ratios have no finite estimate, and are "
            "not given: there are too few events.",
        )
        estimated = estimated & False
    covariance = np.asarray(found.covariance[own, own]) / np.outer(scale, scale)
    return np.asarray(search.trial[own]) / scale, covariance, estimated & (not findings.reason)


def _spell(cuts: np.ndarray, logs: np.ndarray, covariance: np.ndarray) -> tuple[float, Any]:
    """The first cut after which no stretch differs from the last, and the kind of spell."""
    length = next(
        (k for k in range(1, len(cuts)) if wald_test(logs[k:], covariance[k:, k:])[1] >= _LEVEL),
        len(cuts),
    )
    # The lag is rounded up to two digits, to be typed.
    cut = _as_recorded(cuts[length - 1], cuts)
    decimals = 1 - math.floor(math.log10(cut or cuts.max()))
    lag = round(math.ceil(round(cut * 10**decimals, 6)) / 10**decimals, decimals)
    # The sign is that of the one step that best explains the ratios. A single ratio may have the
    # other sign, since a drift over all the stretches is barely identified.
    steps = np.tri(len(cuts))
    weighted = steps @ np.linalg.pinv(covariance)
    z = weighted @ logs / np.sqrt((weighted * steps).sum(axis=1))
    return lag, "sicker" if z[np.abs(z).argmax()] > 0 else "healthier"


@twin_result(Failure.NO_VARIANCE)
class TimeSinceEntry(NamedTuple):
    """A chi-square test, and three stretches' log hazard ratios against the fourth.

    ``cuts`` are the times since entry at which those end. Where ties leave a stretch empty, its
    cut is -inf and its ratio NaN. ``ok`` is False for invalid data, or if there is no test.
    """

    chi_square: Array
    df: Array
    pvalue: Array
    cuts: Array
    coefficients: Array
    stderr: Array
    ok: Array


@compiled
def time_since_entry(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    covariates: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    ties: CoxFitTies = cox.Options.ties,
    variance: CoxVariance | None = None,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> TimeSinceEntry:
    """The twin of ``jaxsurv.time_since_entry_test``. The cuts' slopes in the times are NaN."""
    options = cox.Options(ties=ties, variance=variance, has_clusters=cluster is not None).of_model
    data = truncated_data(entry, time, event, mask, case_weights, boundary, True, True)
    numbers = {"covariates": covariates}
    fitted = TracedModel(data, numbers, cluster, (strata, n_strata), options)
    model = fitted.model
    clock = clock_of(data.entry, data.time, lax.stop_gradient(model.stays))
    model = model._replace(scaled=fit.side_by_side([model.scaled, fitted.entry_terms()]))
    found = fit_stretches(model, fitted.search.trial, clock, ties, Driver(differentiable=True))
    df, search, scaled = found.test.tested.sum(), found.search, found.pieces.scaled
    ok = fitted.has_variance(df) & found.without.settled & (df > 0) & found.test.full_rank
    effects = coefficients(search, scaled, found.covariance, ok & search.settled)
    test, own = chi_square(found.test, ok), slice(-len(STRETCHES), None)
    cuts = nan_slopes_in(clock.cuts, data.moving)
    return TimeSinceEntry(*test[:3], cuts, effects[0][own], effects[1][own], ok)
