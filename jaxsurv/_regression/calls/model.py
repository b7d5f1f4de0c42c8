"""Cox's model as the everyday regressions and their twins hold it: set up, fitted and examined."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import backend, host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.ranking import dense_ranks
from jaxsurv._core.stages import HoldsDeviceArrays, on_host, padded, stage, xp
from jaxsurv._core.sums import sums_by, take
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.stays import Stays, relative_weights
from jaxsurv._data.twin_cohort import TracedCohort
from jaxsurv._errors import DegenerateWarning, InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._inputs.messages import quoted
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.terms import Term, terms_of
from jaxsurv._inputs.twins import stratum_codes, traced_columns
from jaxsurv._options import Boundary, check_option
from jaxsurv._regression.cox import fit
from jaxsurv._regression.cox.fit import inverse, untangling
from jaxsurv._regression.cox.risk_sets import Method
from jaxsurv._regression.cox.score import ModelOptions, Outcome, entry_terms, outcome
from jaxsurv._regression.cox.sums import CoxSums, cox_score
from jaxsurv._regression.estimands import Hazards, hazards_of
from jaxsurv._regression.influence import Units
from jaxsurv._regression.population import PopulationFit, fitted_rows
from jaxsurv._results.hazard_ratios import HazardRatio
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._runtime import Budget, require_room
from jaxsurv._wording import either

# The usual rule of thumb for a robust variance.
_FEW_CLUSTERS = 30
# The search takes four or five passes.
_USUAL_PASSES = 6
# The bytes that an accelerator needs for each row, the sample itself included, and for each term of
# a row.
_BYTES_PER_ROW, _BYTES_PER_TERM = 250, 60
OTHER_RULES: tuple[Boundary, Boundary] = ("open", "rounded")


def check_regression(
    entry: Column | None,
    time: Column,
    event: Column | None,
    data: Data,
    handling: Handling,
    covariates: Covariates,
    *,
    cluster: Column | None = None,
    sampling_weights: Column | None = None,
    offset: Column | None = None,
    cause: Column | None = None,
    **others: Any,
) -> Cohort:
    """Check a cohort with its covariates. ``others`` go to ``cohort_columns``."""
    return Cohort.check(
        entry,
        time,
        event,
        data,
        handling,
        is_regression=True,
        bytes_per_row=_BYTES_PER_ROW + _BYTES_PER_TERM * (len(covariates.names) + 1),
        numbers={"sampling_weights": sampling_weights, "offset": offset},
        labels={"cluster": cluster, "cause": cause},
        covariates=covariates,
        may_be_untruncated=True,
        **others,
    )


@stage()
def _root(values: Array) -> Array:
    return xp.sqrt(values)


def units_of(
    columns: Columns, count: Array, arranged: Callable[[np.ndarray], Array]
) -> tuple[Units, int | None]:
    """The independent units, and the number of clusters. ``arranged`` orders a column."""
    related = columns.values.get("cluster", columns.values.get("id"))
    if related is None:
        return Units(count), None
    codes = host.sort_column(related)
    if "cluster" in columns.values:
        return Units(count, jax.device_put(arranged(codes.rank))), len(codes.distinct)
    # The copies of a subject are independent of each other, so their squares add up.
    return Units(*jax.device_put((_root(count), arranged(codes.rank)))), columns.subjects()


@kernel()
def _scaled_column(values: Array, order: Array, count: Array) -> fit.Scaled:
    return fit.standardised(take(values, order)[:, None], count)


@kernel(3)
def _scaled_entry(
    entry: Array, entering: Array, count: Array, options: ModelOptions
) -> list[fit.Scaled]:
    return [fit.standardised(x[:, None], count) for x in entry_terms(entry, entering, options)]


@stage()
def _effective_events(stays: Stays, weights: Array) -> Array:
    """The number of equally weighted events that would hold the same information."""
    events = stays.count * stays.event
    return (events * weights).sum() ** 2 / (events * weights**2).sum()


class HostModel(HoldsDeviceArrays):
    """The model with its covariates fitted, and the score test of its ``options.df`` entry terms.

    If ``tests_covariates``, nothing is fitted, and the test is of the covariates themselves.
    """

    def __init__(
        self,
        cohort: Cohort,
        covariates: Covariates,
        options: ModelOptions,
        boundary: Boundary,
        task: str,
        max_work: float | None,
        tests_covariates: bool = False,
    ) -> None:
        check_option("boundary", boundary, Boundary)
        self.covariates, self.options, self.boundary = covariates, options, boundary
        self.given, self.rows = cohort.columns, cohort.arrangement()
        self.shown_as = self.given.labels  # how a message names each column
        self._count_subjects(cohort)
        named = self._labels if covariates.labels else self.given
        self.terms, self.references = terms_of(covariates, named, whole=self.given)
        self.names = [] if tests_covariates else [term.name for term in self.terms]
        cheaper = f"Pass a covariate of many categories as {either('strata', '--by')}."
        with Budget(task, max_work, "" if tests_covariates else cheaper) as budget:
            width = len(self.terms) + options.df
            budget.check(_USUAL_PASSES * fit.pass_work(self.rows.n, width))
            require_room(self.rows.n, _BYTES_PER_ROW + _BYTES_PER_TERM * width)
            # The model's columns are the terms times this matrix, unless it is None.
            self.mixing: np.ndarray | None = None
            self._fit(cohort, HostDriver(budget))
            is_sound = self.search.settled and (self.search.kept & ~self.diverging).all()
            if not is_sound and (mixing := self._untangling()) is not None:
                self.mixing = mixing
                self._fit(cohort, HostDriver(budget))

    def _fit(self, cohort: Cohort, driver: HostDriver) -> None:
        self.model = self._on_device(cohort)
        self.search = fit.maximise(self.model, len(self.names), self.ties, driver)
        found = self.model.read(self._examine, self.search.trial, self.ties, driver)
        self.found: Outcome = found["outcome"]
        self.loglik, self.scales = float(found["loglik"]), found["scales"]
        self.effective_events: float | None = found["effective_events"]

    def _untangling(self) -> np.ndarray | None:
        """A ``mixing`` that parts nearly collinear numbers, such as the powers of a year."""
        numeric = [k for k, term in enumerate(self.terms) if not term.is_indicator]
        if len(numeric) < 2:
            return None
        values = np.column_stack([self.terms[k].values(self.given) for k in numeric])
        own = untangling(values if self.model_rows is None else values - values[self.model_rows])
        mixing = np.eye(len(self.terms))
        mixing[np.ix_(numeric, numeric)] = own
        return mixing if np.triu(own, 1).any() else None

    @cached_property
    def model_rows(self) -> np.ndarray | None:
        """For each row, the row of its stratum from whose covariates its own are measured."""
        if "strata" not in self.given.values:
            return None
        codes = self.given["strata"].astype(np.int32)
        rows = np.empty(len(self.given.levels["strata"]), np.int32)
        rows[codes] = np.arange(len(codes))
        return rows[codes]

    def as_fitted(self, values: Mapping[str, Any]) -> list[Any]:
        """The model's columns, given numbers and codes by key: those of one profile, or arrays."""
        terms = [x.of(values) * 1.0 if values.keys() >= set(x.keys) else 0.0 for x in self.terms]
        if self.model_rows is not None:
            rows = np.zeros(len(self.given.levels["strata"]), int)
            rows[self.given["strata"].astype(int)] = self.model_rows
            row = rows[np.asarray(values["strata"], int)]
            each = zip(terms, self.terms, strict=True)
            terms = [
                x if term.is_indicator else x - term.values(self.given)[row] for x, term in each
            ]
        if self.mixing is None:
            return terms
        return list(self.mixing.T @ np.reshape(np.broadcast_arrays(*terms), (len(terms), -1)))

    @cached_property
    def first_rows(self) -> np.ndarray:
        """Which of ``columns`` are their subject's earliest."""
        columns = self.columns
        if "id" not in columns.values:
            return np.broadcast_to(True, len(columns))
        opens, order = np.zeros(len(columns), bool), np.argsort(columns["entry"], kind="stable")
        opens[order[np.unique(columns["id"][order], return_index=True)[1]]] = True
        return opens

    @cached_property
    def influences(self) -> PopulationFit:
        """What the errors of a curve need of each row and of each step of the hazard."""
        model, opens = self.model, self.arranged(self.first_rows)
        units = model.units or units_of(self.columns, model.stays.count, self.arranged)[0]
        return fitted_rows(model, self.search.trial, self.found.bread, opens, units, self.method)

    def _count_subjects(self, cohort: Cohort) -> None:
        self._counts = cohort.subject_counts(self.boundary)
        self.n_events = float(self._counts["n_events"])
        self._leaves_rows_out = self.boundary != "closed" and self.rows.summary.leaving_on_entry > 0

    def _examine(self, sums: CoxSums, method: Method) -> dict[str, Any]:
        """Start on all that the host will read of the fitted model."""
        self.method, self._score, stays = method, sums.score, self.model.stays
        self._order_scores, weights = sums.order_scores, stays.sampling_weight
        self._started_scores = None if backend.on_cpu() else self._start_other_scores()
        return dict(
            outcome=outcome(sums, self.search.kept, self.n_events),
            loglik=sums.loglik,
            scales=self.model.scaled._replace(terms=None),  # type: ignore[arg-type]
            effective_events=None if weights is None else _effective_events(stays, weights),
        )

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        covariates: Covariates,
        options: ModelOptions,
        boundary: Boundary,
        task: str,
        max_work: float | None,
    ) -> "HostModel":
        """Fit the model, unless another method has already fitted it to this cohort."""
        key = ("Cox", tuple(covariates.names), options, boundary)
        return cohort.once(key, lambda: cls(cohort, covariates, options, boundary, task, max_work))

    @cached_property
    def _at_risk(self) -> np.ndarray:
        """The positions of the rows that the rule does not leave out."""
        return np.flatnonzero(self.given["entry"] < self.given["time"])

    @cached_property
    def columns(self) -> Columns:
        """The rows that are ever at risk, for whatever the host itself does with rows."""
        return self.given.subset(self._at_risk) if self._leaves_rows_out else self.given

    @cached_property
    def _labels(self) -> Columns:
        """The labels, statuses and counts of those rows. Their other columns are not fetched."""
        given = self.given
        kept = {
            x: given.values[x]
            for x in given.values
            if x in (*given.levels, "event", "case_weights")
        }
        labels = replace(given, values=kept)
        return labels.subset(self._at_risk) if self._leaves_rows_out else labels

    def arranged(self, values: np.ndarray | Array) -> Array:
        """A value for each of ``columns``, on the device in the order of the stays."""
        if self._leaves_rows_out:
            values, used = np.zeros(self.rows.n, values.dtype), values
            values[self._at_risk] = used
        return self.rows.arranged(values)

    def as_given(self, values: Any) -> np.ndarray:
        """Fetch values that are in the order of the stays, in the order of ``columns``."""
        found = self.rows.as_given(values)
        return found[self._at_risk] if self._leaves_rows_out else found

    def _on_device(self, cohort: Cohort) -> fit.CoxModel:
        rows, stays = self.rows, self.rows.stays(self.boundary)
        # Without tied events the three rules agree, and Breslow's costs the least.
        is_untied = rows.size > host.SMALL and not rows.summary.has_tied_events
        self.ties = "breslow" if is_untied else self.options.ties
        if "sampling_weights" in self.given.values:
            weights = rows.arranged(cohort.on_device("sampling_weights"))
            stays = stays._replace(sampling_weight=relative_weights(weights, stays.count))
        if "offset" in self.given.values:
            stays = stays._replace(offset=rows.arranged(cohort.on_device("offset")))
        stays, order = jax.device_put((stays, rows.order))

        # A column at a time, so that no more than two copies of the whole matrix ever exist.
        def scaled(column: int) -> list[fit.Scaled]:
            if column == len(self.terms):
                return self._entry_terms(stays)
            term = self.terms[column]
            own = term.sent(cohort.on_device, self.given).astype(float, copy=False)
            if self.mixing is not None:
                earlier = np.flatnonzero(self.mixing[:column, column])
                own = own + sum(
                    self.mixing[k, column] * self.terms[k].sent(cohort.on_device, self.given)
                    for k in earlier
                )
            own = padded(own, rows.size)
            if not term.is_indicator and self.model_rows is not None:
                own = fit.within_strata(own, padded(self.model_rows, rows.size))
            return [_scaled_column(own, order, stays.count)]

        each = range(len(self.terms) + bool(self.options.df))
        parts = [x for some in host.in_threads(scaled, each, rows.size > host.SMALL) for x in some]
        empty = fit.Scaled(np.zeros((rows.size, 0)), *np.zeros((3, 0)))  # type: ignore[arg-type]
        units, self.n_clusters = Units(stays.count) if self.options.robust else None, None
        if self.options.robust and self.given.values.keys() & {"cluster", "id"}:
            units, self.n_clusters = units_of(self._labels, stays.count, self.arranged)
        return fit.CoxModel(stays, fit.side_by_side(parts or [empty]), units)

    def entries(self, count: Array) -> tuple[Array, Array, Array]:
        """For each row: its subject's entry, the rank of that, and how many enter in the row."""
        rows, first = self.rows, self.given.values.get("first_entry")
        if first is None:
            return rows.entry_times(), rows.ranks.entry, count
        opens = rows.arranged(first == self.given["entry"])
        return (
            rows.arranged(first),
            rows.arranged(host.sort_column(first).rank),
            opens * on_host(count),
        )

    def _entry_terms(self, stays: Stays) -> list[fit.Scaled]:
        time, rank, entering = self.entries(stays.count)
        # The terms are the same whatever the ties and the variance, so all share one compilation.
        options = self.options._replace(ties="efron", robust=False)
        return _scaled_entry(
            rank if options.basis == "rank" else time, entering, stays.count, options
        )

    def counts(self) -> dict[str, Any]:
        """The fields of a result that account for the subjects."""
        strata = self._labels["strata"] if "strata" in self.given.values else np.zeros(1)
        return self._counts | {"n_strata": int(np.count_nonzero(np.bincount(strata.astype(int))))}

    @property
    def diverging(self) -> np.ndarray:
        """Which coefficients are infinite."""
        return fit.diverging(self.search, self.scales)

    def diagnose(self, findings: Findings, what: str, at_the_limit: str) -> None:
        """Note what was left out of the model, and what is infinite or does not converge.

        ``what`` is the result that is lost without convergence, and ``at_the_limit`` a sentence on
        what an infinite coefficient means for it.
        """

        def note(code: Code, among: np.ndarray, message: str) -> None:
            if names := list(itertools.compress(self.names, among)):
                findings.add(code, message.format(quoted(names)), terms=names)

        within = " within the strata" * (self.model_rows is not None)
        constant = np.asarray(self.scales.reach[: len(self.names)] == 0)
        note(Code.COVARIATE_LEFT_OUT, constant, f"Left out of the model as constant{within}: {{}}.")
        note(
            Code.COVARIATE_LEFT_OUT,
            ~np.asarray(self.search.kept) & ~constant,
            "Left out of the model, as determined by the strata or by the covariates before: {}.",
        )
        if not self.search.settled:
            moving = list(itertools.compress(self.names, self.diverging)) or self.names
            findings.fail(
                Code.NO_SOLUTION,
                f"The covariates' fit does not converge, so there is no {what}. {quoted(moving)} "
                "may order the events perfectly, or grow too steeply with time: leave some out, "
                "or look for extreme values.",
                warning=DegenerateWarning,
                terms=moving,
            )
        elif self.diverging.any():
            eventless = np.array([self._has_no_events(term) for term in self.terms])
            note(
                Code.INFINITE_RATIO,
                self.diverging & eventless,
                f"There are no events in {{}}, so the hazard ratio is 0. {at_the_limit}",
            )
            note(
                Code.INFINITE_RATIO,
                self.diverging & ~eventless,
                "The hazard ratio of {} is 0 or infinite, as when one group has no events. "
                + at_the_limit,
            )

    def _has_no_events(self, term: Term) -> bool:
        return term.is_indicator and not term.values(self._labels)[self._labels["event"]].any()

    def _differences(self, rule: Boundary) -> tuple[bool, bool]:
        """What sets a rule apart from the open one in this sample, if anything does."""
        summary = self.rows.summary
        counts_entrants = rule == "closed" and bool(summary.has_entry_ties)
        return counts_entrants, rule == "rounded" and bool(summary.has_censoring_ties)

    def _start_other_scores(self) -> dict[tuple[bool, bool], Array]:
        """The scores under the open and the rounded rule, where the model's own does not tell."""
        if self._order_scores:
            return {self._differences("open"): self._order_scores[0]}
        own, terms = self.model.stays, self.model.scaled.terms
        rules: dict[Any, Boundary] = {self._differences(x): x for x in OTHER_RULES}
        rules.pop(self._differences(self.boundary), None)

        def score(rule: Boundary) -> Array:
            stays = self.rows.stays(rule)._replace(
                sampling_weight=own.sampling_weight, offset=own.offset
            )
            return cox_score(stays, terms, self.search.trial, self.method)

        found = host.in_threads(score, rules.values(), len(terms) > host.SMALL)
        return dict(zip(rules, found, strict=True))

    @cached_property
    def other_scores(self) -> list[np.ndarray]:
        """The score of all the terms under the open rule, and under the rounded one."""
        started = self._started_scores
        own, found = jax.device_get(
            (self._score, self._start_other_scores() if started is None else started)
        )
        return [found.get(self._differences(rule), own) for rule in OTHER_RULES]

    def covariance(self) -> np.ndarray:
        """The covariance of the terms' coefficients."""
        scale = self.scales.scale[: len(self.names)]
        found = np.asarray(self.found.covariance) / np.outer(scale, scale)
        return found if self.mixing is None else self.mixing @ found @ self.mixing.T

    def hazard_ratios(self) -> dict[str, HazardRatio]:
        """The hazard ratio for one unit of each covariate that was fitted."""
        search, scale = self.search, self.scales.scale[: len(self.names)]
        logs = search.trial / scale if self.mixing is None else self.mixing @ (search.trial / scale)
        logs = np.where(self.diverging, np.copysign(np.inf, search.step), logs)
        errors = np.where(
            self.diverging, np.inf, np.sqrt(np.maximum(np.diag(self.covariance()), 0))
        )
        return {
            self.names[k]: HazardRatio.of(logs[k], errors[k], scale[k])
            for k in np.flatnonzero(search.kept & search.settled)
        }


def check_clusters(
    clusters: int | None, df: int, full_rank: bool, what: str, remedy: str, findings: Findings
) -> None:
    """Note a robust variance of ``df`` terms that rests on too few independent units."""
    if not full_rank or (clusters is not None and clusters <= df):
        units = "informative subjects" if clusters is None else f"clusters ({clusters})"
        findings.fail(
            Code.NO_VARIANCE,
            f"There are too few {units} for a robust variance of {df} terms, so there is no "
            f"{what}. {remedy}",
            clusters=clusters,
        )
    elif clusters is not None and clusters < _FEW_CLUSTERS:
        findings.add(
            Code.FEW_CLUSTERS,
            f"There are only {clusters} clusters. The robust variance was used, but with under "
            f"{_FEW_CLUSTERS} its p-value and intervals are rough. A few sites are better "
            "strata.",
            clusters=clusters,
        )


def score_distances(
    found: Outcome, boundary: Boundary, others: list[np.ndarray]
) -> tuple[float, float]:
    """How far a score test's own rule, and the open rule, are from the rounded rule."""
    opened, rounded = (found.projection @ x for x in others)
    rounded = found.score if boundary == "rounded" else rounded
    own, gap = (
        math.sqrt(abs((x - rounded) @ found.precision @ (x - rounded)))
        for x in (found.score, opened)
    )
    return own, gap


def rejects(found: Outcome) -> bool:
    """Whether a score test rejects at 5%."""
    return bool(
        found.tested.any() and chi_square_pvalue(found.chi_square, found.tested.sum()) < 0.05
    )


def like_z(found: Outcome) -> float:
    """A chi-square on the scale of z: its root, moved so that about 1.96 is significant."""
    return max(math.sqrt(abs(found.chi_square)) + 1 - math.sqrt(found.tested.sum()), 0)


@twin_result(Failure.NO_VARIANCE)
class ChiSquare(NamedTuple):
    """A chi-square test. For invalid data, or if there is none, ``ok`` is False."""

    chi_square: Array
    df: Array
    pvalue: Array
    ok: Array


def chi_square(found: Outcome, ok: Array) -> ChiSquare:
    """A score test's chi-square and p-value, which are NaN unless ``ok``."""
    df = found.tested.sum()
    pvalue = chi_square_pvalue(jnp.where(ok, found.chi_square, 1.0), df, jnp)
    return ChiSquare(
        jnp.where(ok, found.chi_square, jnp.nan), df, jnp.where(ok, pvalue, jnp.nan), ok
    )


def traced_units(count: Array, cluster: ArrayLike | None) -> Units:
    """The rows as independent subjects, or their clusters."""
    if cluster is None:
        return Units(count)
    if jnp.shape(cluster) != count.shape:
        raise InputError(f"cluster has shape {jnp.shape(cluster)}; give one code for each subject.")
    return Units(count, dense_ranks(jnp.asarray(cluster))[0])


class TracedModel:
    """The model with its covariates fitted; or, if ``tests_covariates``, with nothing fitted.

    ``numbers`` are the "covariates", and any "sampling_weights" and "offset". If it
    ``spares_efron``, it also compiles a cheaper pass for samples without tied events.
    """

    def __init__(
        self,
        data: TracedCohort,
        numbers: dict[str, Any],
        cluster: ArrayLike | None,
        strata: tuple[ArrayLike | None, int | None],
        options: ModelOptions,
        tests_covariates: bool = False,
        spares_efron: bool = True,
    ) -> None:
        self._options, self._driver, n = options, Driver(differentiable=True), len(data.time)
        self.strata, valid = stratum_codes(*strata, data.mask)
        given: dict[str, Array] = {}
        for name, values in numbers.items():
            if values is not None:
                (given[name],), _, _, finite = traced_columns(
                    {name: values}, {}, data.mask, name == "covariates", differentiable=True
                )
                valid &= finite
        self.ranks = data.ranks()
        stays = data.stays(self.strata, self.ranks)._replace(offset=given.get("offset"))
        if (weights := given.get("sampling_weights")) is not None:
            valid &= note(((weights > 0) | ~data.mask).all(), Failure.INVALID_DATA)
            stays = stays._replace(sampling_weight=relative_weights(weights, stays.count))
        self.data = data._replace(valid=data.valid & valid)
        covariates = self.covariates = given.get("covariates", jnp.zeros((n, 0))).reshape(n, -1)
        if self.strata is not None:
            rows = jnp.where(stays.count > 0, jnp.arange(n), n - 1)
            codes = self.strata.astype(int)
            self.model_rows = jnp.full(strata[1], n - 1).at[codes].min(rows, mode="drop")
            covariates = fit.within_strata(covariates, take(self.model_rows, codes))
        scaled = fit.standardised(covariates, stays.count)
        self.model = fit.CoxModel(
            stays, scaled, traced_units(stays.count, cluster) if options.robust else None
        )
        # With case weights the rules differ in their slopes, even where their values agree.
        if not data.is_weighted and spares_efron:
            self.model = self.model._replace(
                is_untied=(stays.failures.max() <= 1) | (options.ties == "breslow")
            )
        size = 0 if tests_covariates else len(scaled.scale)
        self.search = fit.maximise(self.model, size, options.ties, self._driver)

    def sums(self, *further: fit.Scaled) -> CoxSums:
        """The sums at the fitted coefficients, of the model's terms and of any further ones."""
        model = self.model._replace(scaled=fit.side_by_side([self.model.scaled, *further]))
        return model.sums(self.search.trial, self._options.ties, self._driver)

    def test(self, sums: CoxSums) -> tuple[Outcome, Array]:
        """The score test of the terms that were not fitted, and whether it is defined."""
        found = outcome(sums, self.search.kept, self.model.stays.failures.sum())
        df = found.tested.sum()
        return found, self.has_variance(df) & (df > 0) & found.full_rank

    def entry_terms(self) -> fit.Scaled:
        """The terms that the test of entry adds to the model."""
        count, options = self.model.stays.count, self._options
        own = self.ranks.entry if options.basis == "rank" else self.data.moving[0]
        return fit.standardised(jnp.stack(entry_terms(own, count, options), axis=1), count)

    def test_entry(self) -> tuple[Outcome, Array]:
        """The score test of the terms in entry, and whether it is defined."""
        return self.test(self.sums(self.entry_terms()))

    def influences(self) -> PopulationFit:
        """What the errors of a curve need of each row and of each step of the hazard."""
        model, count = self.model, self.model.stays.count
        bread, method = (
            inverse(self.sums().information, self.search.kept),
            Method(self._options.ties, fit.EXACT_PARTS),
        )
        return fitted_rows(
            model, self.search.trial, bread, count > 0, model.units or Units(count), method
        )

    def hazards(self, covariates: Array, start: ArrayLike | None) -> Hazards:
        """Those of some rows of covariates, in a model without strata."""
        times = self.model.stays.event_times(self.data.time)
        times = times if start is None else jnp.where(times >= start, times, jnp.inf)
        return hazards_of(self.model, self.search.trial, covariates, jnp.zeros(()), times)

    def has_variance(self, df: Array) -> Array:
        """Whether the data are valid, the fit converged, and any clusters outnumber ``df``."""
        ok = self.data.valid & note(self.search.settled, Failure.NO_SOLUTION)
        units = self.model.units
        if units is None or units.cluster is None:
            return ok
        clusters = (sums_by(units.cluster, units.share, len(units.share)) > 0).sum()
        return ok & note(clusters > df, Failure.FEW_CLUSTERS)

    def coefficients(self, covariance: Array, ok: Array) -> tuple[Array, Array]:
        """The coefficients for one unit of each covariate, and their standard errors."""
        return coefficients(self.search, self.model.scaled, covariance, ok)


def coefficients(
    search: fit.Search, scaled: fit.Scaled, covariance: Array, ok: Array
) -> tuple[Array, Array]:
    """Unscale any fit's coefficients and errors. Both are NaN for a term that was left out."""
    fitted = ok & search.kept
    errors = jnp.sqrt(jnp.where(fitted, jnp.diag(covariance), 1.0)) / scaled.scale
    errors = jnp.where(fit.diverging(search, scaled), jnp.inf, errors)
    return jnp.where(fitted, search.trial / scaled.scale, jnp.nan), jnp.where(
        fitted, errors, jnp.nan
    )
