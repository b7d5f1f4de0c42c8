"""The everyday layer's model: on the device, with what its fit says and what to warn of."""

import itertools
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._arrays import host
from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.drivers import Driver, HostDriver
from jaxsurv._arrays.sums import take
from jaxsurv._errors import DegenerateWarning, InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Term
from jaxsurv._inputs.messages import quoted
from jaxsurv._options import Boundary
from jaxsurv._regression.cox import fit
from jaxsurv._regression.cox.fit import Model, Scaled, Search
from jaxsurv._regression.cox.stays import HostRanks
from jaxsurv._regression.cox.sums import Method
from jaxsurv._regression.entry_test.options import (
    Options,
)
from jaxsurv._regression.entry_test.result import HazardRatio
from jaxsurv._regression.entry_test.statistic import Outcome, outcome, smooth_terms
from jaxsurv._runtime import everyday
from jaxsurv._samples import rounding
from jaxsurv._wording import counted, either

# The usual rule of thumb for a robust variance.
_FEW_CLUSTERS = 30


@kernel(4)
def _scaled(
    covariates: Array, order: Array, entry: Array, count: Array, options: Options
) -> fit.Scaled:
    """``entry`` is the rank or the time, as the basis needs."""
    terms = smooth_terms(entry, count, options.df) if options.basis == "rank" else entry[:, None]
    return fit.standardised(jnp.hstack([take(covariates, order), terms]), count)


class HostModel:
    """The model on the device, and what its fit says."""

    def __init__(
        self,
        columns: Columns,
        terms: list[Term],
        options: Options,
        boundary: Boundary,
        driver: Driver,
    ) -> None:
        self._names, self._options, self._boundary, self.driver = (
            [x.name for x in terms],
            options,
            boundary,
            driver,
        )
        entry, time, event = (columns[x] for x in ("entry", "time", "event"))
        self.ranks = ranks = HostRanks(
            entry, time, event, columns.weights, columns.values.get("strata")
        )
        covariates = np.zeros((ranks.size, len(terms)))
        for k, term in enumerate(terms):
            covariates[: len(columns), k] = term.values(columns)
        self._eventless = {
            x.name for x in terms if x.code is not None and not x.values(columns)[event].any()
        }
        stays = ranks.stays(boundary)
        # Without tied events the three rules agree, and Breslow's costs the least.
        is_untied = ranks.size > host.SMALL and stays.failures.max() <= 1
        self.method = Method("breslow" if is_untied else options.ties, options.robust)
        self._events, stays = stays.failures.sum(), jax.device_put(stays)
        # The terms are in a subject's own entry, also in the rows that follow a gap.
        self._entries, self._entry_rank = ranks.entries.distinct, ranks.entry_rank
        if "first_entry" in columns.values:
            self._entries, rank, _ = host.sort_column(columns["first_entry"])
            self._entry_rank = rank[ranks.order]
        own = self._entry_rank if options.basis == "rank" else self._entries[self._entry_rank]
        order, own = (host.pad(x, ranks.size) for x in (ranks.order.astype(np.int32), own))
        cluster: Any = None
        self.n_clusters = None
        related = columns.values.get("cluster", columns.values.get("id"))
        if options.robust and related is not None:
            codes = host.sort_column(related)
            cluster, self.n_clusters = (
                host.pad(codes.rank[ranks.order], ranks.size),
                len(codes.distinct),
            )
        self.model = Model(stays, _scaled(covariates, order, own, stays.count, options), cluster)
        self._scales = Scaled(None, *jax.device_get(self.model.scaled[1:]))  # type: ignore[arg-type]

    def outcome(self, model: Model, search: Search) -> Outcome:
        """The test at the fitted coefficients."""
        sums = model.sums(model.scaled.terms, search.trial, self.method, self.driver)
        return jax.device_get(outcome(sums, search.kept, self._events))

    def diagnose(self, search: Search, found: Outcome, findings: Findings) -> None:
        """Note what was left out of the model and, if there is no test, why."""

        def note(code: Code, among: np.ndarray, message: str) -> None:
            if names := list(itertools.compress(self._names, among)):
                findings.add(code, message.format(quoted(names)), terms=names)

        constant = np.asarray(self._scales.reach[: len(self._names)] == 0)
        note(Code.COVARIATE_LEFT_OUT, constant, "Left out of the model as constant: {}.")
        note(
            Code.COVARIATE_LEFT_OUT,
            ~np.asarray(search.kept) & ~constant,
            "Left out of the model, as determined by the strata or by the covariates before: {}.",
        )
        if not search.settled:
            findings.fail(
                Code.NO_SOLUTION,
                "The covariates' fit does not converge, so there is no test. They may order the "
                "events perfectly: leave some out, or look for extreme values.",
                warning=DegenerateWarning,
            )
            return
        diverging = fit.diverging(search, self._scales)
        eventless = np.isin(self._names, [*self._eventless])
        stands = " The test stands, and takes it at that limit."
        note(
            Code.INFINITE_RATIO,
            diverging & eventless,
            "There are no events in {}, so the hazard ratio is 0." + stands,
        )
        note(
            Code.INFINITE_RATIO,
            diverging & ~eventless,
            "The hazard ratio of {} is 0 or infinite, as when one group has no events." + stands,
        )
        self._check_terms(found, findings)

    def _check_terms(self, found: Outcome, findings: Findings) -> None:
        df, wanted, clusters = int(found.tested.sum()), self._options.df, self.n_clusters
        if not df:
            message = "Entry does not vary within the risk sets, so there is nothing to test."
            if self._names:
                message = (
                    "Entry does not vary within the risk sets, once the covariates are known, so "
                    "there is nothing to test. Dates of birth and of enrolment determine the age "
                    "at entry: leave one out."
                )
            findings.fail(Code.NO_VARIANCE, message)
            return
        if df < wanted:
            also = ", or the covariates determine them" if self._names else ""
            findings.add(
                Code.FEWER_TERMS,
                f"The test has {counted(df, 'degree')} of freedom and not {wanted}: entry has too "
                f"few values for the other terms{also}.",
                df=df,
            )
        if not found.full_rank or (clusters is not None and clusters <= df):
            units = "informative subjects" if clusters is None else f"clusters ({clusters})"
            findings.fail(
                Code.NO_VARIANCE,
                f"There are too few {units} for a robust variance of {df} terms, so there is no "
                f"test. {either('Lower df, or use strata.', 'Name the clusters with --by.')}",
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

    def compare_rules(self, search: Search, found: Outcome, findings: Findings) -> None:
        """Warn if the rounded rule would move the score, or if even that rule is too coarse."""
        if not (self.ranks.entries_tie or self.ranks.exits_tie):
            return
        rounded = self.ranks.stays("rounded")
        averages = len(rounded.stops) > 1
        if not averages and not (self._boundary == "closed" and self.ranks.entries_tie):
            return
        # One order at a time, which reuses the code that is compiled for the other rules.
        each = (self.model._replace(stays=rounded._replace(stops=(x,))) for x in rounded.stops)
        scores = [self.outcome(model, search).score for model in each]

        def distance(one: Any, other: Any) -> float:
            return float(np.sqrt((one - other) @ found.precision @ (one - other)))

        middle = np.mean(scores, axis=0)
        rounding.compare_estimates("the test of entry", distance(found.score, middle), findings)
        rounding.check_coarseness(distance(scores[0], middle), findings)

    def hazard_ratios(self, search: Search, found: Outcome) -> dict[str, HazardRatio]:
        """Of the covariates that were fitted, for one unit of each."""
        scale, diverging = (
            self._scales.scale[: len(self._names)],
            fit.diverging(search, self._scales),
        )
        logs = np.where(diverging, np.copysign(np.inf, search.step), search.trial / scale)
        errors = np.where(
            diverging, np.inf, np.sqrt(np.maximum(np.diag(found.covariance), 0)) / scale
        )
        fitted = np.flatnonzero(search.kept & search.settled)
        return {self._names[k]: HazardRatio(float(logs[k]), float(errors[k])) for k in fitted}

    @cached_property
    def _full_fit(self) -> tuple[Any, Any]:
        """The coefficients of the terms in entry, and their covariance."""
        size, driver = len(self._names), HostDriver()
        method = self.method._replace(ties=self.method.ties.replace("exact", "efron"))
        search = fit.maximise(self.model, size + self._options.df, method.ties, driver)
        if not search.settled or fit.diverging(search, self._scales)[size:].any():
            raise InputError(
                "The effect of entry has no finite estimate: there are too few events. Lower df."
            )
        sums = self.model.sums(self.model.scaled.terms, search.trial, method, driver)
        used = np.ix_(search.kept, search.kept)
        bread = np.zeros_like(sums.information)
        bread[used] = np.linalg.inv(sums.information[used])
        return search.trial[size:], (bread @ sums.meat @ bread)[size:, size:]

    @everyday
    def effect(self, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At quantiles of entry: those, the log hazard ratio against the mean, and its error."""
        (gamma, covariance), rank = self._full_fit, self._entry_rank
        rows = np.empty(len(self._entries), np.int64)
        rows[rank] = np.arange(len(rank))
        below = np.cumsum(np.bincount(rank, self.ranks.count))
        shown = np.unique(np.searchsorted(below, np.linspace(0, below[-1], points)))
        terms = np.asarray(self.model.scaled.terms)[rows[shown], len(self._names) :]
        variance = np.einsum("ij,jk,ik->i", terms, covariance, terms)
        return self._entries[shown], terms @ gamma, np.sqrt(np.maximum(variance, 0))
