"""The weighted log-rank test of quasi-independence (Emura and Wang, 2010)."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.loops import most_in_batch
from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.prepared import ByRow, Ranked, RankedCohort
from jaxsurv._data.ranks import Order, Rows, over_orders
from jaxsurv._data.summary import RowSummary
from jaxsurv._data.twin_cohort import TracedCohort, truncated_data
from jaxsurv._errors import InputError, WorkLimitError
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled_with, over_strata, stratum_codes
from jaxsurv._options import (
    MAX_WORK,
    Association,
    Boundary,
    Censoring,
    Missing,
    Ties,
    TruncationVariance,
    check_option,
)
from jaxsurv._results.display import option_name
from jaxsurv._results.hypothesis_tests import Test, TestResult, normal_fields, z_test
from jaxsurv._runtime import Budget, everyday
from jaxsurv._truncation.calls.kendall import UNDEFINED, has_pairs
from jaxsurv._truncation.score_test import statistic
from jaxsurv._truncation.score_test.one_by_one import Grid, effects_one_by_one
from jaxsurv._truncation.score_test.residual_frank import FrankLayout, frank_effects
from jaxsurv._truncation.score_test.statistic import Effects, Score, mean_score
from jaxsurv._truncation.score_test.weights import Weight, WeightOption, check_ties, weight_from
from jaxsurv._truncation.tables.plans import dense_bands, plan_for
from jaxsurv._truncation.tables.terms import Function, Power
from jaxsurv._wording import option


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call and of the twins, which have no limit on their work."""

    weight: WeightOption = "clayton"
    censoring: Censoring = "independent"
    variance: TruncationVariance = "jackknife"
    ties: Ties = "table"
    boundary: Boundary | None = None
    alternative: Association = "two-sided"
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("censoring", self.censoring, Censoring)
        check_option("variance", self.variance, TruncationVariance)
        check_option("alternative", self.alternative, Association)
        check_ties(self.ties, self.weighting, self.censoring == "residual")

    @cached_property
    def weighting(self) -> Weight:
        """What ``weight`` stands for."""
        return weight_from(self.weight)

    @property
    def uses_follow_up(self) -> bool:
        """Whether the weight rests on the time since entry, as under assumption B."""
        return self.censoring == "residual" and self.weighting.uses_censoring

    @property
    def is_one_pass(self) -> bool:
        """Whether one pass over the tables gives the statistic and its whole jackknife."""
        is_power = isinstance(self.weighting.terms, Power)
        return is_power and not self.uses_follow_up and self.variance == "jackknife"

    @property
    def is_size_free(self) -> bool:
        """Whether the weight ignores a stratum's size, so that one pass can take all the strata."""
        terms = self.weighting.terms
        return self.is_one_pass and isinstance(terms, Power) and terms.exactly == 0

    @property
    def bytes_per_row(self) -> int:
        """What an accelerator needs for each distinct row, the sample itself included."""
        return 400 if self.is_one_pass else 1400

    def cheaper(self) -> str:
        """The advice for a call that is too much work."""
        average = option("ties", "average")
        if self.uses_follow_up:
            return (
                f"{option('censoring', 'independent')} is far cheaper, and "
                f"{option('weight', 'gehan')} is valid under both."
            )
        if not self.weighting.terms.has_runs:
            return "A named weight, or a number rho, is far cheaper."
        if self.ties == "average":
            return "Clayton's, Frank's and Gehan's weights with the jackknife are the cheapest."
        if self.variance == "analytic":
            return f"{option('variance', 'jackknife')}, or {average}, is far cheaper."
        return f"Tied entries make this weight costly; {average} is fast with any ties."


class _Route(NamedTuple):
    """A way to the effects of one order, and its usual work."""

    work: float
    effects: Callable[[Driver], Effects]


def _route(
    order: Order, summary: RowSummary | None, options: Options, weighted: bool = False
) -> _Route:
    """Choose the way. A twin has no summary, and only its rows can be ``weighted``."""
    rows, weight, variance = order.rows, options.weighting, options.variance
    if options.uses_follow_up and (not summary or summary.counts.events < summary.counts.subjects):
        times = order.entry_times, order.exit_times
        if not weight.terms.telescopes or variance != "jackknife" or weighted:
            return _one_by_one(rows, summary, options, times)
        layout = FrankLayout.of(rows, summary)
        return _Route(layout.cost, partial(frank_effects, rows, times, layout))
    plan = plan_for(rows, summary, weight.terms, options.ties, variance == "analytic", weighted)
    work = statistic.usual_passes(weight, variance, plan) * plan.cost
    return _Route(work, partial(statistic.effects, rows, weight, variance, plan))


def _one_by_one(rows: Rows, summary: RowSummary | None, options: Options, times: Any) -> _Route:
    grid = Grid(*dense_bands(rows, summary), summary.sizes.rows if summary else len(rows.count))
    effects = partial(effects_one_by_one, rows, options.weighting, options.variance, times, grid)
    return _Route(grid.cost(options.variance), effects)


@dataclass(frozen=True, repr=False, kw_only=True)
class QuasiIndependenceResult(TestResult):
    """A test that also knows each subject's influence."""

    _effects: Callable[[], np.ndarray] = field(compare=False)

    def replicates(self) -> np.ndarray:
        """The statistic with one subject deleted, for each row as it was passed.

        A row that was not used leaves the statistic as it is. With ``variance="analytic"`` the
        deletion is taken to first order.
        """
        return self.statistic + self._effects()

    def _shown_options(self) -> Mapping[str, Any]:
        return {name: x for name, x in self.options.items() if (name, x) != ("ties", "table")}


@everyday
def quasi_independence_test(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    weight: WeightOption = Options.weight,
    censoring: Censoring = Options.censoring,
    variance: TruncationVariance = Options.variance,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    alternative: Association = Options.alternative,
    strata: Column | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
) -> QuasiIndependenceResult:
    """Test that entry and time are quasi-independent (Emura and Wang, 2010).

    A subject is seen only if it enters before its exit. The two are *quasi-independent* if, apart
    from that, entry says nothing about the time, which Kaplan-Meier with delayed entry assumes.

    This is a weighted log-rank test. At each entry time and each later event time, it compares
    those who entered then with those who entered earlier, and adds up observed less expected
    events. The statistic is negative if later entrants live longer.

    Parameters
    ----------
    entry, time, event
        Entry time, exit time on the same clock, and 1 for an event (the default) or 0 for
        censoring. Arrays, or column names of ``data``. An entry of -inf means not truncated.
    weight
        How much each comparison counts, as a function of v, the share of the sample that would be
        at risk in it without censoring. "clayton" (1), "frank" (v) and "gumbel" (-1 / log(c v), for
        the inclusion probability c) each have the most power against that copula. "gehan" is the
        share actually at risk. Or pass a number rho, for v ** rho; a ``Copula``, for its score
        test; or a ``jax.numpy`` function of v.
    censoring
        What the estimate of v assumes. "independent" is the paper's assumption A: censoring is
        unrelated to entry. "residual" is its assumption B: censoring is entry plus an unrelated
        follow-up. The test is valid either way, and Clayton's and Gehan's weights do not use v.
    variance
        "jackknife", or "analytic" for the infinitesimal jackknife.
    ties
        For tied entries: "table", as published, or "average", the mean over all the ways to break
        them. The two agree without ties, and for Frank's and Gehan's weights. The average costs
        n log n however the times were rounded.
    boundary
        How tied times are taken. By default the data decide, or the call refuses if they cannot.
        "closed", as published, counts a subject as at risk at its entry time, and suits discrete
        time. "open", as in R's survival, does not. "rounded" suits rounded times: it is "open", but
        a censoring that ties with an event counts half, unless follow-up ends there.
    case_weights
        How many subjects each row stands for: whole numbers, or a column name.
    id
        The subject of each row, if follow-up is split into (start, stop] rows. They are joined.
    max_work
        Refuse a call that needs more table evaluations than this; None lifts the limit.
    alternative
        "two-sided", or that the association is "positive" or "negative".
    strata
        Labels of groups, or one or more column names. Statistics and variances are summed over the
        groups.
    data
        A data frame, table, structured array or dict, whose columns the other arguments may name.
    missing
        "raise" an error for a missing value, or "drop" such rows and count them. With ``id``, a
        regression loses only the rows that lack a covariate, and other methods the whole subject.
    missing_values
        Codes that mean missing: a dict by column, as in ``{"bmi": 999}``, or a list for them all.
    accept
        The codes of findings for which the call would refuse, but which you know to be harmless.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> round(quasi_independence_test("entry", "time", "event", data=men, boundary="closed").z, 3)
    -1.286
    """
    options = Options(
        weight=weight,
        censoring=censoring,
        variance=variance,
        ties=ties,
        boundary=boundary,
        alternative=alternative,
        max_work=max_work,
    )
    others: dict[str, Any] = dict(strata=strata, case_weights=case_weights, id=id)
    others["bytes_per_row"] = options.bytes_per_row
    handling = Handling(missing, missing_values, accept)
    return run(Cohort.check(entry, time, event, data, handling, **others), options)


def run(cohort: Cohort, options: Options) -> QuasiIndependenceResult:
    """Make the test, and see whether another boundary rule would conclude otherwise."""
    cohort.require_no_gaps()
    rule = cohort.rule(
        options.boundary,
        "test",
        lambda x: f"z is {run(cohort, replace(options, boundary=x)).z:.2f}",
    )
    boundary, name = rule.boundary, option_name(options.weight)
    sample = cohort.ranked(boundary, as_one=options.is_size_free)
    if options.uses_follow_up and sample.n_events < sample.n:
        cohort.require_finite_entries(option("censoring", "residual"))
    sample.require_room(options.bytes_per_row)
    findings = cohort.findings(f"the test with the weight {name}")
    scores, guessed = _scores_by_rule(sample, options)
    totals = jax.device_get({key: [x[0] for x in strata] for key, strata in scores.items()})
    by_rule = {key: _fields(totals[key], options) for key in scores}
    found = by_rule[boundary]
    if math.isnan(found["z"]):
        code = Code.NO_VARIANCE if has_pairs(sample) else Code.NO_PAIRS
        findings.fail(code, UNDEFINED[code])
    z = {key: one["z"] for key, one in by_rule.items()}
    rule.judge("z", *(guessed or rounding.of_tests(z, boundary)), findings, found["z"])
    recorded = {x: getattr(options, x) for x in ("censoring", "variance", "ties")}
    return QuasiIndependenceResult(
        test="Quasi-independence test (Emura and Wang, 2010)",
        options={"weight": name} | recorded | {"boundary": boundary},
        details={f"z_{key}": value for key, value in z.items() if key != boundary},
        n_strata=cohort.columns.n_strata,
        _effects=ByRow(sample, [by_row for _, by_row in scores[boundary]]),
        **findings.fields(),
        **found,
        **sample.counts(),
    )


def _scores_by_rule(
    sample: RankedCohort, options: Options
) -> tuple[dict[str, list[tuple[Score, Array]]], tuple[float, float] | None]:
    """Each stratum's score and effects: under the rule, and any other that could say otherwise.

    Where the others would cost too much, Kendall's tau says how far they differ instead.
    """

    def effects(strata: list[Ranked], passes: int = 1) -> list[Effects]:
        with Budget("The quasi-independence test", options.max_work, options.cheaper()) as budget:
            routes = [_route(one.order, one.summary, options) for one in strata]
            budget.check(passes * sum(route.work for route in routes))
            driver = HostDriver(budget)
            return [driver.hand_on(route.effects(driver)) for route in routes]

    def censorings_first(strata: list[Ranked]) -> list[Effects]:
        return effects([one.with_censorings_first() for one in strata])

    def scores(strata: list[Ranked], *orders: list[Effects]) -> list[tuple[Score, Array]]:
        each = zip(strata, *orders, strict=True)
        return [mean_score(found, one.order, options.variance) for one, *found in each]

    # A user asks for average scores to save time, so the other boundary rules are not tried.
    boundary, compares = sample.boundary, options.ties == "table"
    used, rule = sample.strata, "closed" if boundary == "closed" else "open"
    averages = boundary == "rounded" and any(x.summary.counts.has_censoring_ties for x in used)
    jobs = [partial(effects, used, 1 + averages), partial(censorings_first, used)][: 1 + averages]
    # The other weights keep every core busy already, and need far more memory.
    first, *second = host.in_threads(operator.call, jobs, options.is_one_pass)
    by_rule = {rule: scores(used, first)}
    if compares and (opened := rounding.opened(used)):
        used, first = opened, effects(opened)
        by_rule["open"] = scores(used, first)
    gap, guessed = 0.0, None
    if boundary != "rounded" and compares:
        gap = rounding.censoring_gap(used)
    elif boundary != "rounded":
        guessed = rounding.of_association(sample)
    if averages or abs(gap) > rounding.NEGLIGIBLE:
        by_rule.setdefault("open", by_rule[rule])
        try:
            by_rule["rounded"] = scores(used, first, *(second or [censorings_first(used)]))
        except WorkLimitError:
            # A comparison that nobody asked for must not cost the user the test.
            guessed = rounding.of_association(sample)
    by_rule.setdefault(boundary, by_rule[rule])
    return by_rule, guessed


def _fields(strata: list[Score], options: Options) -> dict[str, Any]:
    score = Score(*np.sum(strata, axis=0))
    if not math.isfinite(score.statistic + score.variance):
        raise InputError(
            "weight is not finite at some v. It must be finite for every v > 0; v reaches 1 when "
            "everyone is at risk, and can pass 1 under censoring."
        )
    defined = bool(score.is_informative())
    return normal_fields(score.statistic, score.variance, options.alternative, defined, "negative")


@twin_result(Failure.NO_VARIANCE)
class Replicates(NamedTuple):
    """A statistic, and its value with one subject of each row deleted, in the rows' own order.

    ``ok`` is False for invalid data, and ``accurate`` if the jackknife missed its tolerance. The
    values are then NaN.
    """

    statistic: Array
    values: Array
    ok: Array
    accurate: Array


_compiled = compiled_with(weight=lambda given: weight_from(given["weight"]))


@_compiled
def quasi_independence(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    weight: WeightOption = Options.weight,
    censoring: Censoring = Options.censoring,
    variance: TruncationVariance = Options.variance,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    alternative: Association = Options.alternative,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    max_stratum_size: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.quasi_independence_test``.

    Differentiable in ``case_weights``, in a number ``weight``, and in whatever a weight function
    closes over. Under assumption A every weight but a function costs n log n with its jackknife:
    with ``ties="average"`` always, and otherwise without ``case_weights`` and many tied entries.
    ``ok`` is also False if the jackknife missed its tolerance.
    """
    options = Options(
        weight=weight,
        censoring=censoring,
        variance=variance,
        ties=ties,
        boundary=boundary,
        alternative=alternative,
    )
    data = truncated_data(
        entry, time, event, mask, case_weights, boundary, options.uses_follow_up, True
    )
    score, _, ok, accurate = _traced(data, options, strata, n_strata, max_stratum_size)
    ok &= accurate & score.is_informative()
    return z_test(score.statistic, score.variance, ok, alternative, "negative")


@_compiled
def quasi_independence_replicates(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    weight: WeightOption = Options.weight,
    censoring: Censoring = Options.censoring,
    variance: TruncationVariance = Options.variance,
    ties: Ties = Options.ties,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    max_stratum_size: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Replicates:
    """The replicates behind ``quasi_independence``; to first order, if "analytic"."""
    options = Options(
        weight=weight, censoring=censoring, variance=variance, ties=ties, boundary=boundary
    )
    data = truncated_data(
        entry, time, event, mask, case_weights, boundary, options.uses_follow_up, True
    )
    score, by_row, ok, accurate = _traced(data, options, strata, n_strata, max_stratum_size)
    values = jnp.where(ok & accurate, score.statistic + by_row, jnp.nan)
    return Replicates(score.statistic, values, ok, accurate)


def _traced(
    data: TracedCohort,
    options: Options,
    strata: ArrayLike | None,
    n_strata: int | None,
    most_rows: int | None,
) -> tuple[Score, Array, Array, Array]:
    """The score, each row's effect, whether the data are valid and the jackknife accurate."""

    def of_stratum(columns: Sequence[Array], mask: Array, _: Array) -> tuple[Any, Array]:
        own: dict[str, Any] = dict(zip(data._fields, (*columns, mask), strict=False))
        orders = (data if codes is None else data._replace(**own, known_ranks=None)).orders()
        stacked = over_orders(partial(_traced_effects, options, data.is_weighted), orders)
        each = [Effects(*(x[k] for x in stacked)) for k in range(len(orders))]
        score, by_row = mean_score(each, orders[0], options.variance)
        return (score, (~stacked.accurate).sum()), orders[0].as_given(by_row)

    codes, valid = stratum_codes(strata, n_strata, data.mask)
    slices = data.mask, codes, n_strata, most_rows
    (score, missed), by_row, fits = over_strata(of_stratum, list(data[:4]), *slices)
    assert by_row is not None
    return score, by_row, data.valid & valid & fits, note(missed == 0, Failure.INACCURATE)


def _traced_effects(options: Options, weighted: bool, order: Order) -> Effects:
    rows, terms = order.rows, options.weighting.terms
    driver = Driver(differentiable=weighted or isinstance(terms, Function))

    def usual(options: Options = options, order: Order = order) -> Effects:
        return _route(order, None, options, weighted).effects(driver)

    if options.uses_follow_up or options.ties == "average" or options.variance == "analytic":
        return usual()
    if weighted:
        has_light_rows = most_in_batch(((rows.count > 0) & (rows.count < 1)).any())
        deleted_whole = _one_by_one(rows, None, options, None).effects
        return lax.cond(has_light_rows, partial(deleted_whole, driver), usual)
    if isinstance(terms, Power) and terms.exactly is None:
        return _forward_in_rho(lambda rho, x: usual(replace(options, weight=rho), x), terms, order)
    return usual()


def _forward_in_rho(
    effects: Callable[[Any, Order], Effects], terms: Power, order: Order
) -> Effects:
    """Differentiate in rho by a forward pass, as tied columns have no reverse mode."""

    def numbers(rho: Array, order: Order) -> tuple[Any, ...]:
        return effects(Weight(Power(rho)), order)[:3]

    differentiable = jax.custom_jvp(numbers)

    @differentiable.defjvp
    def _(primals: tuple[Array, Order], tangents: tuple[Array, Any]) -> tuple[Any, Any]:
        rho, order = primals
        value, slope = jax.jvp(lambda rho: numbers(rho, order), (rho,), (jnp.ones_like(rho),))
        return value, jax.tree.map(lambda x: x * tangents[0], slope)

    statistic, by_row, unit = differentiable(jnp.asarray(terms.rho, float), order)
    return Effects(statistic, by_row, unit, jnp.asarray(True))
