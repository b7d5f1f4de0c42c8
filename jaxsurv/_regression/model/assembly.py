"""Cox's model of an everyday call: put on the device, fitted, and examined."""

import itertools
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.sums import take
from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.stays import HostRanks, Stays
from jaxsurv._errors import DegenerateWarning
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.covariates import Given, terms_of
from jaxsurv._inputs.messages import quoted
from jaxsurv._options import Boundary
from jaxsurv._regression.data import units_of
from jaxsurv._regression.model import fit
from jaxsurv._regression.model.score import Options, Outcome, entry_terms, outcome
from jaxsurv._regression.model.sums import cox_score
from jaxsurv._results.hazard_ratios import HazardRatio
from jaxsurv._runtime import Budget
from jaxsurv._wording import either

# The usual rule of thumb for a robust variance.
_FEW_CLUSTERS = 30
# The search takes four or five passes.
_USUAL_PASSES = 6


@kernel()
def _scaled_column(values: Array, order: Array, count: Array) -> fit.Scaled:
    return fit.standardised(take(values, order)[:, None], count)


@kernel(3)
def _scaled_entry(
    entry: Array, entering: Array, count: Array, options: Options
) -> list[fit.Scaled]:
    return [fit.standardised(x[:, None], count) for x in entry_terms(entry, entering, options)]


class HostModel:
    """The model with its covariates fitted, and the score test of its ``options.df`` entry terms.

    If ``tests_covariates``, nothing is fitted, and the test is of the covariates themselves.
    """

    def __init__(
        self,
        cohort: Cohort,
        covariates: Given,
        options: Options,
        boundary: Boundary,
        task: str,
        max_work: float | None,
        tests_covariates: bool = False,
    ) -> None:
        self.covariates, self.options, self.boundary = covariates, options, boundary
        self.columns = columns = cohort.ever_at_risk(boundary)
        self._subjects_given = cohort.columns.subjects()
        self.terms, self.references = terms_of(covariates, columns, columns["event"])
        self.names = [] if tests_covariates else [term.name for term in self.terms]
        cheaper = f"Pass a covariate of many categories as {either('strata', '--by')}."
        with Budget(task, max_work, "" if tests_covariates else cheaper) as budget:
            width = len(self.terms) + options.df
            budget.check(_USUAL_PASSES * fit.pass_work(len(columns), width))
            self.model, driver = self._on_device(), HostDriver(budget)
            self.search = fit.maximise(self.model, len(self.names), self.ties, driver)
            sums = self.model.sums(self.search.trial, self.ties, driver)
        self._score = sums.score
        self.loglik, self.method = float(sums.loglik), self.model.method_for(sums, self.ties)
        self.found: Outcome = jax.device_get(outcome(sums, self.search.kept, self.n_events))

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        covariates: Given,
        options: Options,
        boundary: Boundary,
        task: str,
        max_work: float | None,
    ) -> "HostModel":
        """Fit the model, unless another method has already fitted it to this cohort."""
        key = ("Cox", tuple(covariates.names), options, boundary)
        return cohort.once(key, lambda: cls(cohort, covariates, options, boundary, task, max_work))

    def __getstate__(self) -> dict[str, Any]:
        # Outside 64-bit mode, JAX would load its own arrays from a pickle in 32 bits.
        return vars(self) | {"model": jax.device_get(self.model)}

    def _on_device(self) -> fit.Model:
        columns, values = self.columns, self.columns.values
        self.ranks = ranks = HostRanks(
            values["entry"], values["time"], values["event"], columns.weights, values.get("strata")
        )
        stays = ranks.stays(self.boundary)
        # Without tied events the three rules agree, and Breslow's costs the least.
        is_untied = ranks.size > host.SMALL and stays.failures.max() <= 1
        self.ties = "breslow" if is_untied else self.options.ties
        self.n_events = float(stays.failures.sum())
        if "sampling_weights" in values:
            weights = values["sampling_weights"]
            stays = stays._replace(sampling_weight=ranks.arranged(weights / weights.mean()))  # type: ignore[arg-type]
        if "offset" in values:
            stays = stays._replace(offset=ranks.arranged(values["offset"]))  # type: ignore[arg-type]
        stays, order = jax.device_put((stays, host.pad(ranks.order.astype(np.int32), ranks.size)))

        # A column at a time, so that no more than two copies of the whole matrix ever exist.
        def scaled(column: int) -> list[fit.Scaled]:
            if column == len(self.terms):
                return self._entry_terms(stays)
            own = host.pad(self.terms[column].values(columns).astype(float, copy=False), ranks.size)
            return [_scaled_column(own, order, stays.count)]

        each = range(len(self.terms) + bool(self.options.df))
        parts = [x for some in host.in_threads(scaled, each, ranks.size > host.SMALL) for x in some]
        empty = fit.Scaled(np.zeros((ranks.size, 0)), *np.zeros((3, 0)))  # type: ignore[arg-type]
        matrix = fit.side_by_side(parts or [empty])
        self.scales = fit.Scaled(None, *jax.device_get(matrix[1:]))  # type: ignore[arg-type]
        units, self.n_clusters = None, None
        if self.options.robust:
            units, self.n_clusters = units_of(columns, stays.count, ranks.arranged)
        return fit.Model(stays, matrix, units)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The subjects' distinct entries; each row's index among them; and who enters in it."""
        ranks, first = self.ranks, self.columns.values.get("first_entry")
        if first is None:
            return ranks.entries.distinct, ranks.entry_rank, ranks.count
        distinct, rank, _ = host.sort_column(first)
        opens = (first == self.columns["entry"])[ranks.order]
        return distinct, rank[ranks.order], ranks.count * opens

    def _entry_terms(self, stays: Stays) -> list[fit.Scaled]:
        distinct, rank, entering = self.entries
        own = rank if self.options.basis == "rank" else distinct[rank]
        own, entering = (host.pad(x, self.ranks.size) for x in (own, entering))
        # The terms are the same whatever the ties and the variance, so all share one compilation.
        options = self.options._replace(ties="efron", robust=False)
        return _scaled_entry(own, entering, stays.count, options)

    def counts(self) -> dict[str, Any]:
        """The fields of a result that account for the subjects."""
        n, strata = self.columns.subjects(), self.columns.values.get("strata")
        return dict(
            n=n,
            n_events=round(self.n_events),
            n_dropped=self.columns.n_dropped,
            n_excluded=self._subjects_given - n,
            n_strata=1
            if strata is None
            else int(np.count_nonzero(np.bincount(strata.astype(int)))),
        )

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

        constant = np.asarray(self.scales.reach[: len(self.names)] == 0)
        note(Code.COVARIATE_LEFT_OUT, constant, "Left out of the model as constant: {}.")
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
                "may order the events perfectly: leave some out, or look for extreme values.",
                warning=DegenerateWarning,
                terms=moving,
            )
        elif self.diverging.any():
            event = self.columns["event"]
            eventless = np.array(
                [x.code is not None and not x.values(self.columns)[event].any() for x in self.terms]
            )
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

    def check_clusters(
        self, df: int, full_rank: bool, what: str, remedy: str, findings: Findings
    ) -> None:
        """Note a robust variance of ``df`` terms that rests on too few independent units."""
        clusters = self.n_clusters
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

    @cached_property
    def rounded_scores(self) -> list[np.ndarray]:
        """The score of all the terms in each order of the rounded rule, if any order differs."""
        if not (self.ranks.entries_tie or self.ranks.exits_tie):
            return []
        own, terms = self.model.stays, self.model.scaled.terms

        def score(stays: Stays, stop: Any) -> np.ndarray:
            return np.asarray(
                cox_score(stays._replace(stops=(stop,)), terms, self.search.trial, self.method)
            )

        # Under the other two rules, the model's own score tells one of the two.
        if self.boundary == "rounded":
            if len(own.stops) == 1:
                return []
            opened = score(own, own.stops[0])
            return [opened, 2 * np.asarray(self._score) - opened]
        if self.boundary == "open" or not self.ranks.entries_tie:
            stop = self.ranks.stops_before_ties()
            return (
                []
                if np.array_equal(stop, own.stops[0])
                else [np.asarray(self._score), score(own, stop)]
            )
        rounded = jax.device_put(self.ranks.stays("rounded"))
        rounded = rounded._replace(sampling_weight=own.sampling_weight, offset=own.offset)
        return list(
            host.in_threads(partial(score, rounded), rounded.stops, len(terms) > host.SMALL)
        )

    def compare_rules(self, what: str, findings: Findings) -> None:
        """Note if the rounded rule would move the tested score, or is itself too coarse."""
        compare_scores(self.found, self.rounded_scores, what, findings)

    def hazard_ratios(self) -> dict[str, HazardRatio]:
        """The hazard ratio for one unit of each covariate that was fitted."""
        search, scale = self.search, self.scales.scale[: len(self.names)]
        logs = np.where(self.diverging, np.copysign(np.inf, search.step), search.trial / scale)
        errors = np.sqrt(np.maximum(np.diag(self.found.covariance), 0)) / scale
        errors = np.where(self.diverging, np.inf, errors)
        fitted = np.flatnonzero(search.kept & search.settled)
        return {self.names[k]: HazardRatio(float(logs[k]), float(errors[k])) for k in fitted}


def compare_scores(
    found: Outcome, rounded: list[np.ndarray], what: str, findings: Findings
) -> None:
    """Note if rounding matters to a score test, given its score in each rounded order."""
    if scores := [found.projection @ x for x in rounded]:
        middle = np.mean(scores, axis=0)
        own, opened = (
            float(np.sqrt((x - middle) @ found.precision @ (x - middle)))
            for x in (found.score, scores[0])
        )
        rounding.compare_estimates(what, own, findings)
        rounding.check_coarseness(opened, findings)
