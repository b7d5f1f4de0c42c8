"""The weighted log-rank statistic L of Emura and Wang (2010), and each subject's effect on it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._core.stages import EitherArray, stage
from jaxsurv._core.sums import ratio
from jaxsurv._data import timeline as tl
from jaxsurv._data.ranks import Order, Rows, StratumLayout
from jaxsurv._truncation.deletions import Sample, by_region, log_inclusion_deleted
from jaxsurv._truncation.jackknife.readers import LookUp
from jaxsurv._truncation.jackknife.rounds import Problem, Settings, replicates, tolerance_for
from jaxsurv._truncation.score_test.weights import Weight
from jaxsurv._truncation.tables.dense import Bands
from jaxsurv._truncation.tables.sums import Part, Plan, TableSums, by_count, with_deletions
from jaxsurv._truncation.tables.terms import Function, Power, ScoreTest, Terms

# Across a box of radius 1/8, this many nodes reach the strict tolerance for Gumbel's weight.
_ORDER = 11


class Effects(NamedTuple):
    """L, and what deleting a subject of each row adds to it: exactly, or to first order."""

    statistic: Array
    by_row: Array
    unit: Array  # the largest weight, which sets the scale of rounding
    accurate: Array


class Score(NamedTuple):
    """L and its variance, which add over strata."""

    statistic: Array
    variance: Array
    rounding: Array  # a standard error below this is zero

    def is_informative(self) -> Array:
        """Whether the variance is positive beyond rounding."""
        return self.variance > self.rounding**2


@stage(2)
def mean_score(orders: Sequence[Effects], order: Order, variance: str) -> tuple[Score, Array]:
    """The score and the effects by row, from those of each order."""
    statistic, by_row, unit = (sum(x[1:], x[0]) / len(x) for x in [*zip(*orders, strict=True)][:3])
    count, strata = order.rows.count, StratumLayout.of(order)
    sizes = strata.totals(count)
    factor = 1 if variance == "analytic" else ratio(sizes - 1, sizes)
    # L sums n terms of about the unit's size, each known to the machine's precision.
    rounding = 1e-12 * (abs(statistic) + unit * (1 + count.sum() / 100))
    return Score(
        statistic, (factor * strata.centred_squares(by_row, count)).sum(), rounding
    ), by_row


def usual_passes(weight: Weight, variance: str, plan: Plan) -> int:
    """How many passes over the tables ``effects`` usually takes."""
    if variance == "analytic" or isinstance(weight.terms, Power):
        return 1
    # The passes that it takes: one for the statistic, two for each node, and about one recomputed
    # row for each node.
    return 1 + 3 * _order(weight, plan)


def effects(rows: Rows, weight: Weight, variance: str, plan: Plan, driver: Driver) -> Effects:
    """L and each row's effect, under assumption A. "analytic" needs a smooth plan."""
    sums = TableSums.of(rows, weight.floor, plan, driver)
    sample = sums.sample
    if variance == "analytic":
        value, slopes = sums.add(_influences, sample, weight)
        return _as_effects(sample, weight, value, value - slopes, True)
    if isinstance(weight.terms, Power):
        rest = sums.add_rest(with_deletions, sample.rows, weight.terms, sample.deleted.during)
        sums = sums.after(rest)
        if isinstance(plan.main, Bands) and len(rows.count) == host.ONE_SIZE and not driver.traces:
            weight = Weight(Power(weight.terms.rho))  # all the powers then share one compilation
        if rest is None and len(rows.count) <= host.SMALL:  # to share one compilation
            rest = np.zeros(len(sample.size)), np.zeros(len(rows.count))
        return _rescaled(sums.main, sums.sample, weight, rest)
    return _interpolated(sums, weight)


@kernel()
def _as_effects(
    sample: Sample, weight: Weight, value: Array, deleted: Array, accurate: Array
) -> Effects:
    by_row = jnp.where(sample.rows.count > 0, deleted - value, 0.0)
    return Effects(value, by_row, weight.largest(sample.line, sample.size), jnp.asarray(accurate))


@kernel()
def _influences(part: Part, sample: Sample, weight: Weight) -> tuple[Array, Array]:
    return by_count(
        lambda part, x: part.by_exit(x.rows, weight.on(x.line), x.size).sum(), part, sample
    )


@kernel()
def _rescaled(main: Part, sample: Sample, weight: Weight, rest: Any) -> Effects:
    """The effects for the weight v ** rho, where a shift factors out and one pass is exact."""
    rows, deleted, terms = sample.rows, sample.deleted, weight.terms
    assert isinstance(terms, Power)
    inside, change = main.with_deletions(rows, terms, deleted.during)
    if rest is not None:
        inside, change = inside + rest[0], change + rest[1]
    if sample.floor is None:  # every deletion then has one size, n - 1, in all three regions
        total = inside.sum()
        value = total * terms.power(deleted.during[0] / sample.size[0])
        return _as_effects(sample, weight, value, total + change, True)
    outside = inside * terms.power(deleted.during / deleted.outside)
    before, during, after = by_region(rows, outside, inside, change)
    factors = jnp.exp(terms.rho * deleted.shifts)
    value = (inside * terms.power(deleted.during / sample.size)).sum()
    return _as_effects(
        sample, weight, value, before + during * factors[1] + after * factors[2], True
    )


@kernel()
def _terms(line: tl.Timeline, weight: Weight) -> Terms:
    return weight.on(line)


@kernel()
def _coordinates(sample: Sample, weight: Weight) -> tuple[Array, Array, Array]:
    """What the jackknife needs to interpolate this weight's replicates.

    That is each replicate's log factor on v, the distance within which the sums are smooth in that,
    and the size of the terms before they cancel.
    """
    line, terms, shifts = sample.line, weight.on(sample.line), sample.deleted.shifts
    at_events = jnp.where(line.events > 0, line.risk, 0.0)
    # An event's own table and its run each add about one weight.
    gross, within = 2 * jnp.abs(terms.at(at_events, sample.size)[0]) @ line.events, jnp.zeros(())
    if isinstance(terms, ScoreTest):
        shifts += log_inclusion_deleted(sample.rows, line)[None]
        # Half the way to c v = 1, where Gumbel's weight has its pole. For another family it is a
        # guess, and the coefficients' own decay overrules it.
        highest = (at_events / sample.size).max()
        within = jnp.clip(-(jnp.log(highest) + terms.log_c) / 2, 0.0, 0.25)
    return shifts[None], *lax.stop_gradient((within, gross))


def _order(weight: Weight, plan: Plan) -> int:
    return 1 if plan.uncensored and isinstance(weight.terms, Function) else _ORDER


def _interpolated(sums: TableSums, weight: Weight) -> Effects:
    sample, driver, count = sums.sample, sums.driver, sums.sample.rows.count
    terms: Any = driver.hand_on(_terms(sample.line, weight))
    fewer = replace(terms, n=terms.n - 1) if isinstance(terms, ScoreTest) else terms

    def node_sums(node: EitherArray) -> Any:
        outside, during = (replace(fewer, log_c=x) for x in node[0])
        return driver.hand_on(sums.deleted(outside, during))[None]

    def recompute(row: ArrayLike) -> Any:
        without = sums.without(row)
        return without.total(driver.hand_on(_terms(without.sample.line, weight)))[None]

    value, order = sums.total(terms), _order(weight, sums.plan)
    coordinates, *scales = _coordinates(sample, weight)
    problem = Problem(
        settings=Settings(value[None], count, order, tolerance_for(count), *scales),
        reader=LookUp(),
        inputs=(coordinates, None),
        order=order,
        node_sums=node_sums,
        recompute=recompute,
        recompute_work=sums.plan.cost,
        unlimited=not terms.has_runs,
    )
    deleted, accurate = replicates(problem, driver)
    return _as_effects(sample, weight, value, deleted[0], accurate)
