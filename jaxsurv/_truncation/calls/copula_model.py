"""What the copula fit, its check and the choice among families share: options and estimates.

Under the rounded rule each of the two orders is fitted by the equations, and everything is their
mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import newton
from jaxsurv._core.derivatives import Results, nan_slopes_in
from jaxsurv._core.drivers import Driver, HostDriver, Meter
from jaxsurv._core.minimise import Minimum
from jaxsurv._core.snapshots import ELEMENT, Snapshot, snapshot_of
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import EitherArray, xp
from jaxsurv._core.sums import take
from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.curves import assumed_censoring
from jaxsurv._data.prepared import RankedCohort
from jaxsurv._data.ranks import Order, Rows, over_orders
from jaxsurv._data.rules import Answer, Rule
from jaxsurv._data.summary import RowSummary
from jaxsurv._data.twin_cohort import TracedCohort
from jaxsurv._errors import InputError
from jaxsurv._findings import Findings
from jaxsurv._inputs.failures import Failure, note
from jaxsurv._inputs.twins import compiled_with
from jaxsurv._options import (
    MAX_WORK,
    Boundary,
    Censoring,
    CopulaName,
    FitMethod,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._truncation.calls.kendall import check_censoring, start_censoring_check
from jaxsurv._truncation.copula_fit.equations.curves import curve_values
from jaxsurv._truncation.copula_fit.equations.fit import Plans, fit, moves_and_covariance
from jaxsurv._truncation.copula_fit.equations.model import (
    PUBLISHED_FLOOR,
    CopulaEquations,
    is_identified,
)
from jaxsurv._truncation.copula_fit.likelihood import estimate as likelihood
from jaxsurv._truncation.copula_fit.likelihood.sieve import WITHIN_STEP, ranked_as, sieved
from jaxsurv._truncation.tables.plans import plan_for
from jaxsurv._truncation.tables.terms import FitWeight
from jaxsurv._wording import either, option
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from, family_from
from jaxsurv.copulas._family import Family

DEFAULT_COPULA: CopulaName = "clayton"
NOT_IDENTIFIED = (
    "alpha is not identified: everyone enters at the same time, so entry cannot be related to "
    "anything. There is no truncation to correct; use the product-limit curve."
)
# The full likelihood's search takes up to a dozen passes over all the rows.
_USUAL_PASSES = 12


def _read_method(method: str | FitWeight) -> str | Snapshot:
    """A name, or a user's weight as it is now."""
    if callable(method):
        return snapshot_of("method", method, [ELEMENT] * 3)
    check_option("method", method, FitMethod, also="a function of (v, risk, theta)")
    return method


compiled_twin = compiled_with(
    copula=lambda given: family_from(given["copula"]),
    method=lambda given: _read_method(given["method"]),
    candidates=lambda given: tuple(families_from(given["candidates"]).values()),
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday calls and of the twins, which have no limit on their work."""

    copula: CopulaName | Copula | Family = DEFAULT_COPULA
    censoring: Censoring | None = None
    method: FitMethod | FitWeight = "likelihood"
    variance: TruncationVariance | None = "jackknife"
    start: Any = None
    ties: Ties = "table"
    boundary: Boundary | None = None
    floor_exponent: float = PUBLISHED_FLOOR[1]
    floor_scale: float = PUBLISHED_FLOOR[0]
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("variance", self.variance, TruncationVariance | None)
        check_option("censoring", self.censoring, Censoring | None)
        check_option("ties", self.ties, Ties)
        check_option("boundary", self.boundary, Boundary | None)
        exponent, scale = self.floor_exponent, self.floor_scale
        are_numbers = all(isinstance(x, int | float | np.number) for x in (exponent, scale))
        if not (are_numbers and 0 <= exponent < 1 and 0 <= scale < np.inf):
            raise InputError(
                f"{option('floor_exponent', exponent)} must lie in [0, 1) and "
                f"{option('floor_scale', scale)} must be 0 or more. The defaults are 0.1 and 1; "
                "a scale of 0 turns the floor off."
            )
        model, family = self.model, self.model.family
        if self.ties == "average" and self.is_residual:
            raise InputError(
                "ties='average' belongs to the estimating equations of censoring='independent'. "
                "The full likelihood integrates over tied entries, and is fast with any: leave it "
                "out."
            )
        if self.ties == "average" and model.method == "own":
            raise InputError(
                "ties='average' needs a weight that is known to be smooth. Use method='likelihood' "
                "or 'concordance', or ties='table' with your function."
            )
        if model.method == "concordance" and family.n_parameters > 1:
            raise InputError(
                f"method='concordance' is one equation, but {family!r} has {family.n_parameters} "
                "parameters. Use method='likelihood'."
            )
        if self.is_residual and self.asks_for_equations:
            raise InputError(
                "method, floor_exponent and floor_scale belong to the estimating equations of "
                "censoring='independent'. With censoring='residual' the fit is by full likelihood: "
                "leave them out."
            )

    @cached_property
    def model(self) -> CopulaEquations:
        """The family, and the equations that would fit it."""
        family, method = family_from(self.copula), _read_method(self.method)
        floor = (float(self.floor_scale), float(self.floor_exponent))
        return (
            CopulaEquations(family, "own", floor, method)
            if callable(method)
            else CopulaEquations(family, method, floor)
        )

    @property
    def is_residual(self) -> bool:
        """Whether censoring is entry plus a follow-up, so that the fit is by full likelihood."""
        return self.censoring == "residual"

    @property
    def asks_for_equations(self) -> bool:
        """Whether an option that only the published fit has differs from its default."""
        usual = ("likelihood", PUBLISHED_FLOOR, "table")
        return (self.model.method, self.model.floor, self.ties) != usual

    @property
    def bytes_per_row(self) -> int:
        """What an accelerator needs for each distinct row, the sample itself included."""
        return 900 if self.model.size_free and not self.is_residual else 1600

    def cheaper(self, sample: RankedCohort) -> str:
        """The advice for a call that is too much work."""
        average, variance = option("ties", "average"), self.variance
        if self.is_residual:
            return "It grows with the distinct rows, and a built-in family is the cheapest."
        if self.model.method == "own":
            return "method='likelihood' and 'concordance' are far cheaper than a function."
        is_untied = not sample.strata[0].summary.has_tied_entries and variance != "analytic"
        if self.ties == "average" or is_untied:
            without_errors = either(", and variance=None is cheaper", "") if variance else ""
            return f"Clayton's family is the cheapest{without_errors}."
        if variance == "analytic":
            return f"{option('variance', 'jackknife')}, or {average}, is far cheaper."
        return f"Tied entries make it costly; {average} is fast with any ties."

    def plans(self, rows: Rows, summary: RowSummary | None, weighted: bool = False) -> Plans:
        """How the equations' sums are taken."""
        plan = partial(plan_for, rows, summary, ties=self.ties, weighted=weighted)
        return Plans.of(self.model, self.variance, plan)


def settled(
    cohort: Cohort, options: Options, answer: Answer | None
) -> tuple[RankedCohort, Options, Rule]:
    """The sample as the everyday fit takes it, the options with their censoring, and the rule."""
    cohort.require_no_gaps()
    rule = cohort.rule(options.boundary, "fit", answer)
    everybody = cohort.ranked("closed", options.start)
    usual = "independent" if options.asks_for_equations else assumed_censoring(None, everybody)
    options = replace(options, censoring=options.censoring or usual)
    boundary = ranked_as(rule.boundary) if options.is_residual else rule.boundary
    sample = cohort.ranked(boundary, options.start)
    sample.require_room(options.bytes_per_row)
    if not options.is_residual:
        start_censoring_check(sample)
        return sample, options, rule
    cohort.require_finite_entries(f"the fit with {option('censoring', 'residual')}")
    if boundary != rule.boundary:
        closed = sample
        sample = closed.once("taken as rounded", lambda: replace(closed, boundary=rule.boundary))
    return sample, options, rule


def can_identify(sample: RankedCohort, family: Family) -> bool:
    """``is_identified``, from the sample's summary."""
    summary = sample.strata[0].summary
    entries_differ = not summary.has_tied_entries or summary.extents.used > 1
    return entries_differ or bool(np.equal(family.lower, family.upper).all())


def check_assumptions(
    sample: RankedCohort, asked: Options, options: Options, rule: Rule, findings: Findings
) -> dict[str, Any]:
    """Check censoring and rounding, and return the fields that the fit and the choice both have."""
    if not options.is_residual:
        remedy = (
            None
            if asked.censoring
            else (
                f"Leave out {option('method')}, {option('ties')} and the floor, which select the "
                f"published fit; or insist on it with {option('censoring', 'independent')}."
            )
        )
        affected = "alpha, c and the curves"
        check_censoring(sample, affected, findings, remedy, is_stated=bool(asked.censoring))
    rule.judge("the association", *rounding.of_association(sample), findings)
    return dict(
        censoring=options.censoring, start=sample.start, ties=options.ties, **sample.counts()
    )


def likelihood_work(family: Family, sample: RankedCohort) -> float:
    """The usual work of one fit by full likelihood."""
    return _USUAL_PASSES * likelihood.pass_work(family, sample.strata[0].summary.sizes.rows)


class HostLikelihood:
    """The full likelihood of an everyday call, ready for any family."""

    def __init__(self, sample: RankedCohort, meter: Meter) -> None:
        self._sample, ranked = sample, sample.strata[0]
        start = -np.inf if sample.start is None else sample.start
        placed = sieved(*ranked.order[:3], start, WITHIN_STEP[sample.boundary])
        self.live = likelihood.Likelihood(placed, HostDriver(meter), ranked.summary.sizes.rows)

    def maximum(self, family: Family) -> Minimum:
        """The maximum of the likelihood for one family."""
        return self._sample.once(family, lambda: jax.device_get(self.live.maximum(family)))


class TracedLikelihood:
    """That of a twin, whose maxima have derivatives if the rows are weighted."""

    def __init__(self, data: TracedCohort, options: Options) -> None:
        start, boundary = lax.stop_gradient(options.start), data.boundary
        self._times = (data.moving, options.start)
        self.order = data._replace(boundary=ranked_as(boundary)).one_order()
        sample = sieved(*self.order[:3], -np.inf if start is None else start, WITHIN_STEP[boundary])
        self.live = self._still = likelihood.Likelihood(sample, Driver())
        if data.is_weighted:
            self._still = likelihood.Likelihood(lax.stop_gradient(sample), Driver())

    def maximum(self, family: Family) -> Minimum:
        """The maximum of the likelihood for one family."""
        found = self._still.maximum(family)
        if self.live is self._still:
            return found
        return likelihood.differentiable(self.live.objective(family), found)

    def marked(self, results: Results) -> Results:
        """The results with NaN slopes in the times, which move the knots of the hazard."""
        return nan_slopes_in(results, self._times)


class TracedFit(NamedTuple):
    """A fit of either kind, with each curve at the slots of ``order``."""

    order: Order
    point: Array  # the parameters, then log c
    converged: Array
    at_edge: Array
    curves: dict[str, Array]
    # For the parameters and c: how they change when a subject of each row is left out, and their
    # covariance.
    moves: Array | None = None
    covariance: Array | None = None
    accurate: Any = True


def traced_driver(data: TracedCohort, options: Options) -> Driver:
    """What drives a twin's equations."""
    return Driver(differentiable=data.is_weighted or options.model.method == "own")


def counting_all(
    point: EitherArray, effects: EitherArray | None, variance: str | None, factor: ArrayLike
) -> tuple[Any, Any]:
    """A fit and its refits, with c times the ``factor`` for those whom the rule leaves out."""
    if isinstance(factor, float) and factor == 1:
        return point, effects
    shift = xp.append(xp.zeros(len(point) - 1), xp.log(factor))
    return point + shift, effects + shift[:, None] if variance == "jackknife" else effects


def _by_equations(data: TracedCohort, options: Options) -> TracedFit:
    model, variance, orders = options.model, options.variance, data.orders()
    first = orders[0]

    def of_order(order: Order) -> tuple[Any, ...]:
        plans = options.plans(order.rows, None, data.is_weighted)
        found = fit(order.rows, model, variance, plans, traced_driver(data, options))
        curves: Any = curve_values(found.sample, model, found.point)
        if len(orders) > 1:
            slots = search(order.exit_times, first.exit_times, "right") - 1
            curves |= {name: take(x, slots) for name, x in curves.items() if name != "entry_cdf"}
        flags = found.status == newton.SOLVED, model.is_estimate(found.point, found.status)
        return (found.point, found.effects, curves), (*flags, jnp.asarray(found.accurate))

    each, flags = over_orders(of_order, orders)
    point, effects, curves = jax.tree.map(lambda x: x.mean(axis=0), each)
    solved, is_estimate, accurate = (x.all() for x in flags)
    point, effects = counting_all(point, effects, variance, data.seen_per_kept())
    errors: Any = ()
    if variance is not None:
        light_rows = data.is_weighted and options.ties == "table"
        errors = moves_and_covariance(point, effects, first.rows.count, variance, light_rows)
    return TracedFit(first, point, solved, is_estimate & ~solved, curves, *errors)._replace(
        accurate=accurate
    )


def _by_likelihood(data: TracedCohort, options: Options) -> TracedFit:
    sample, family, variance = (
        TracedLikelihood(data, options),
        options.model.family,
        options.variance,
    )
    found = sample.maximum(family)
    estimate = sample.live.estimate(family, found, variance)
    curves = {"survival": estimate.survival, "entry_cdf": estimate.entry_cdf}
    errors = () if variance is None else (sample.live.moves(family, found), estimate.covariance)
    point, curves, errors = sample.marked((estimate.point, curves, errors))
    return TracedFit(sample.order, point, *likelihood.outcome(family, found), curves, *errors)


def traced_fit(data: TracedCohort, options: Options) -> TracedFit:
    """Fit by the equations or by the full likelihood, as ``censoring`` says."""
    by = _by_likelihood if options.is_residual else _by_equations
    found = by(data.from_start(options.start), options)
    identified = is_identified(options.model.family, found.order.rows)
    valid = data.valid & note(identified, Failure.NOT_IDENTIFIED)
    note(~found.at_edge, Failure.AT_EDGE)
    note(found.converged, Failure.NO_SOLUTION)
    note(found.accurate, Failure.INACCURATE)
    return found._replace(converged=valid & found.converged, at_edge=valid & found.at_edge)
