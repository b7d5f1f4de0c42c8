"""The choice among copula families, by their likelihoods."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.minimise import Minimum
from jaxsurv._core.stages import EitherArray
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.prepared import RankedCohort
from jaxsurv._data.ranks import Order, Rows, over_orders
from jaxsurv._data.twin_cohort import stated_censoring, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._options import Boundary, Censoring, CopulaName, Missing, Ties
from jaxsurv._results.display import Result, Table
from jaxsurv._runtime import Budget, everyday
from jaxsurv._truncation.calls import copula_model
from jaxsurv._truncation.calls.copula_model import (
    NOT_IDENTIFIED,
    HostLikelihood,
    Options,
    TracedLikelihood,
    compiled_twin,
)
from jaxsurv._truncation.copula_fit.equations.model import is_identified
from jaxsurv._truncation.copula_fit.equations.solve import maximum_log_likelihood
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv._truncation.tables.sums import TableSums
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from
from jaxsurv.copulas._family import Family

CANDIDATES: tuple[CopulaName, ...] = ("clayton", "frank", "gumbel")
_NO_MAXIMUM = (
    "No candidate has a maximum likelihood: the sample has too few comparable pairs, or early risk "
    "sets that are too small. Try other candidates, or more data."
)


@dataclass(frozen=True, repr=False, kw_only=True)
class CopulaSelection(Result):
    """Maximised log-likelihoods; NaN, with an entry in ``reasons``, for a failure."""

    best: str
    loglik: Mapping[str, float]
    reasons: Mapping[str, str]
    n: int
    n_dropped: int
    n_excluded: int
    n_events: int | None = None
    censoring: Censoring = "independent"
    ties: Ties = "table"
    start: float | None = None

    def _table(self) -> Table:
        rows = [(name, f"{value:.3f}") for name, value in self.loglik.items()]
        counts = "; ".join(map(" = ".join, self._sample_lines()))
        notes = [f"Best: {self.best}.", f"{counts}.", *self.reasons.values(), *self.cautions]
        if self.best == "independence" and self.censoring == "residual":
            notes.insert(1, "No family fits significantly better than independence.")
        return Table("Copula choice", rows, ("family", "log-likelihood"), notes)


@everyday
def select_copula(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    candidates: Sequence[CopulaName | Copula] = CANDIDATES,
    censoring: Censoring | None = None,
    start: float | None = None,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
) -> CopulaSelection:
    """Choose the family with the highest likelihood. This is a heuristic, not a test of fit.

    With ``censoring="independent"`` it is the conditional likelihood of Emura and Wang (2010, 3.2),
    and extra parameters are not penalised. With "residual" it is the full likelihood. Independence
    is then always a candidate, and a family must beat it by a likelihood-ratio test at 5%: by 1.92
    for one parameter.

    Parameters
    ----------
    candidates
        The families to compare: names, or instances of ``Copula``.

    The other arguments are those of ``fit_truncation_copula``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_aids
    >>> select_copula("incubation", "lapse", data=load_aids(), boundary="rounded").best
    'clayton'
    """
    options = Options(
        censoring=censoring,
        variance=None,
        start=start,
        ties=ties,
        boundary=boundary,
        max_work=max_work,
    )
    handling = Handling(missing, missing_values, accept)
    cohort = Cohort.check(
        entry,
        time,
        event,
        data,
        handling,
        bytes_per_row=options.bytes_per_row,
        case_weights=case_weights,
        id=id,
    )
    return run(cohort, candidates, options)


def _contestants(
    candidates: Sequence[CopulaName | Copula], options: Options
) -> tuple[dict[str, Family], np.ndarray]:
    """The families by name, and the log-likelihood that each must gain to be preferred."""
    families = families_from(candidates)
    if not options.is_residual:
        return families, np.zeros(len(families))
    families = likelihood.with_independence(families)
    return families, np.array([likelihood.handicap(x) for x in families.values()])


def run(
    cohort: Cohort, candidates: Sequence[CopulaName | Copula], asked: Options
) -> CopulaSelection:
    """Compare the candidates. The options' own ``copula`` plays no part."""
    sample, options, rule = copula_model.settled(cohort, asked, None)
    families, handicaps = _contestants(candidates, options)
    findings = cohort.findings("the choice of copula")
    loglik: dict[str, float] = {}
    reasons = {}
    with Budget("The choice of copula", options.max_work, options.cheaper(sample)) as budget:
        if options.is_residual:
            budget.check(sum(copula_model.likelihood_work(x, sample) for x in families.values()))
            full = HostLikelihood(sample, budget)
        for name, family in families.items():
            if not copula_model.can_identify(sample, family):
                loglik[name], reasons[name] = math.nan, NOT_IDENTIFIED
                findings.fail(Code.NOT_IDENTIFIED, NOT_IDENTIFIED)
                continue
            if options.is_residual:
                loglik[name] = float(_at_maximum(family, full.maximum(family), np))
            else:
                own, left = replace(options, copula=family), len(families) - len(loglik)
                loglik[name] = _conditional(sample, own, budget, left)
            if math.isnan(loglik[name]):
                reasons[name] = f"The {name} fit has no solution, so it was left out of the choice."
                findings.fail(Code.NO_SOLUTION, reasons[name])
    if len(reasons) == len(families):
        raise InputError(NOT_IDENTIFIED if findings.has(Code.NOT_IDENTIFIED) else _NO_MAXIMUM)
    return CopulaSelection(
        best=[*families][np.nanargmax([*loglik.values()] - handicaps)],
        loglik=loglik,
        reasons=reasons,
        **copula_model.check_assumptions(sample, asked, options, rule, findings),
        **findings.fields(),
    )


def _at_maximum(family: Family, found: Minimum, xp: ModuleType) -> EitherArray:
    """The full log-likelihood, or NaN if it has no maximum."""
    return xp.where(xp.logical_or(*likelihood.outcome(family, found)), -found.value, np.nan)


def _conditional(sample: RankedCohort, options: Options, budget: Budget, left: int) -> float:
    """The conditional log-likelihood, or NaN if it has no maximum. ``left`` families are to do."""
    orders, model, total = sample.strata[0].orders(sample.boundary), options.model, 0.0
    for done, ranked in enumerate(orders):
        plans = options.plans(ranked.rows, ranked.summary)
        budget.check((left * len(orders) - done) * plans.cost(model, None))
        sums = TableSums.of(ranked.rows, model.floor, plans.plain, HostDriver(budget))
        value, exists = maximum_log_likelihood(sums, model)
        if not exists:
            return math.nan
        total += float(value)
    return total / len(orders)


@twin_result(Failure.NO_SOLUTION)
class CopulaChoice(NamedTuple):
    """The best candidate's index, and each one's log-likelihood (NaN for no solution)."""

    best: Array
    loglik: Array
    ok: Array


@compiled_twin
def select_copula_twin(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    candidates: Sequence[CopulaName | Copula] = CANDIDATES,
    censoring: Censoring | None = None,
    start: ArrayLike | None = None,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CopulaChoice:
    """The twin of ``jaxsurv.select_copula``.

    With ``censoring="residual"``, independence follows the candidates, unless it is among them.
    """
    options = Options(
        censoring=stated_censoring(censoring, event),
        variance=None,
        start=start,
        ties=ties,
        boundary=boundary,
    )
    data = truncated_data(
        entry, time, event, mask, case_weights, boundary, options.is_residual, True
    )
    data, (families, handicaps) = data.from_start(start), _contestants(candidates, options)

    def maximum(rows: Rows, own: Options) -> Array:
        plan = own.plans(rows, None, data.is_weighted).plain
        sums = TableSums.of(rows, own.model.floor, plan, copula_model.traced_driver(data, own))
        value, exists = maximum_log_likelihood(sums, own.model)
        return jnp.where(exists, value, jnp.nan)

    def conditional(order: Order) -> Array:
        return jnp.stack(
            [maximum(order.rows, replace(options, copula=x)) for x in families.values()]
        )

    if options.is_residual:
        full = TracedLikelihood(data, options)
        order = full.order
        loglik = jnp.stack([_at_maximum(x, full.maximum(x), jnp) for x in families.values()])
        loglik = full.marked(loglik)
    else:
        order, *_ = orders = data.orders()
        loglik = over_orders(conditional, orders).mean(axis=0)
    identified = jnp.stack([is_identified(x, order.rows) for x in families.values()])
    note(identified.any(), Failure.NOT_IDENTIFIED)
    loglik = jnp.where(data.valid & identified, loglik, jnp.nan)
    return CopulaChoice(jnp.nanargmax(loglik - handicaps), loglik, jnp.isfinite(loglik).any())
