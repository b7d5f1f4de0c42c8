"""The weighted log-rank statistic L of Emura and Wang (2010) and its variances, as pure kernels."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv import copulas
from jaxsurv._arrays.batches import map_in_batches
from jaxsurv._arrays.compiled import kernel
from jaxsurv._arrays.pytrees import pytree, static
from jaxsurv._arrays.sums import cumsum, ratio, take
from jaxsurv._errors import InputError
from jaxsurv._options import TRUNCATION_WEIGHTS, check_option
from jaxsurv._truncation import timeline as tl
from jaxsurv._truncation.ranks import Rows, removing
from jaxsurv._truncation.score_test.residual_censoring import (
    FollowUp,
    follow_up,
    inflation,
    residual_sizes,
)
from jaxsurv._truncation.tables.column_sweep import tied_columns
from jaxsurv._truncation.tables.engine import Part, Sample, prepare
from jaxsurv._truncation.tables.rank_engine import event_rows
from jaxsurv._truncation.tables.table_engine import Tables, over_bands
from jaxsurv._truncation.tables.terms import Function, Power, ScoreTest, Terms

WeightOption = str | float | Array | copulas.Copula | Callable[[Array], Array]

# n ** rho must stay within float64.
_LARGEST_RHO = 30


@pytree
class Weight:
    """A weight of the test. Gehan's and Clayton's make no use of the censoring curve."""

    terms: Power | Function | ScoreTest
    uses_censoring: bool = static(default=True)

    def sizes(self, line: tl.Timeline) -> Array:
        """What a risk set is divided by to give v, under assumption A."""
        return tl.sizes(line, 0.0 if self.uses_censoring else jnp.inf)

    def on(self, line: tl.Timeline) -> Terms:
        """The terms, with their nuisance parameters estimated from a sample."""
        if isinstance(self.terms, ScoreTest):
            return replace(self.terms, c=jnp.exp(tl.log_inclusion(line)), n=line.n)
        return self.terms


def weight_from(option: WeightOption) -> Weight:
    """The weight that a user's argument stands for."""
    if isinstance(option, str):
        also = "a number rho, a jaxsurv.Copula or a function of v"
        check_option("weight", option, TRUNCATION_WEIGHTS, also)
        if option == "gehan":
            return Weight(Power(1.0, exactly=1), uses_censoring=False)
        option = getattr(copulas, option)
    if option is copulas.clayton or option is copulas.frank:
        option = float(option is copulas.frank)
    if isinstance(option, copulas.Copula):
        if option.n_parameters != 1 or option is copulas.independence:
            raise InputError(f"weight={option!r} gives no score test. Use a one-parameter family.")
        return Weight(ScoreTest(option, option._null, 1.0, 1.0))  # type: ignore[arg-type]
    if callable(option):
        return Weight(Function(option))
    if isinstance(option, jax.core.Tracer) and option.ndim == 0:
        return Weight(Power(option.astype(float)))
    number = np.asarray(option)
    if number.ndim or number.dtype.kind not in "fiu" or not abs(number) <= _LARGEST_RHO:
        raise InputError(
            f"weight={option!r} is not an option. Use one of {', '.join(TRUNCATION_WEIGHTS)}, a "
            f"number rho within +-{_LARGEST_RHO}, a jaxsurv.Copula or a function of v."
        )
    rho = float(number)
    return Weight(Power(rho, int(rho) if rho in (0, 1) else None), uses_censoring=rho != 0)


class Score(NamedTuple):
    """The statistic, its variance, and the largest weight, which sets the scale of rounding."""

    statistic: Any
    variance: Any
    unit: Any


class Effects(NamedTuple):
    """``Score`` before its variance: ``by_row`` is each row's replicate, or its influence."""

    statistic: Any
    by_row: Any
    unit: Any


def mean_score(each: Effects, count: Any, variance: str) -> Score:
    """The score of the mean of some orders' effects, stacked in NumPy or in JAX arrays."""
    by_row, n = each.by_row.sum(axis=0) / len(each.by_row), count.sum()
    deviations = by_row - (by_row * count).sum() / (n + (n == 0))
    factor = 1 if variance == "analytic" else (n - 1) / (n + (n == 0))
    return Score(each.statistic.mean(), factor * (deviations**2 * count).sum(), each.unit.max())


def is_informative(score: Score) -> Any:
    """Whether the variance is positive beyond rounding."""
    return score.variance > (1e-12 * (abs(score.statistic) + score.unit)) ** 2


def largest_weight(terms: Terms, line: tl.Timeline, size: Array) -> Array:
    """The largest weight among the tables of everyone at risk at an event."""
    return jnp.abs(terms.at(jnp.where(line.events > 0, line.risk, 0.0), size)[0]).max()


@kernel()
def power_score(main: Part, sample: Sample, terms: Power, swept: Any) -> Effects:
    """The weight v ** rho with its exact jackknife: a deletion only rescales each region."""
    rows, deleted = sample.rows, sample.deleted
    inside, change = main.with_deletions(rows, terms, deleted.during)
    if swept is not None:
        inside, change = inside + swept[0], change + swept[1]
    outside = inside * terms.power(deleted.during / deleted.outside)
    before, during, after = tl.by_region(rows, outside, inside, change)
    factors = jnp.exp(terms.rho * deleted.shifts)
    return Effects(
        (inside * terms.power(deleted.during / sample.size)).sum(),
        jnp.where(rows.count > 0, before + during * factors[1] + after * factors[2], 0.0),
        largest_weight(terms, sample.line, sample.size),
    )


def traced_power_score(rows: Rows, weight: Weight) -> Effects:
    """``power_score`` for whole counts, under ``jit``, ``vmap`` and ``grad`` in rho."""
    template = weight.terms
    assert isinstance(template, Power)

    def score(rho: Array, rows: Rows) -> Effects:
        terms, largest = replace(template, rho=rho), rows.count.shape[0]
        sample = prepare(rows, (0.0, 0.0) if weight.uses_censoring else None)
        swept = None
        if not terms.telescopes:
            swept = tied_columns(rows, largest).with_deletions(rows, terms, sample.deleted.during)
        return power_score(event_rows(rows, largest, False), sample, terms, swept)

    # The sweep's loops have no reverse mode; one forward pass gives the slope in rho instead.
    differentiable = jax.custom_jvp(score)

    @differentiable.defjvp
    def _(primals: tuple[Array, Rows], tangents: tuple[Array, Any]) -> tuple[Effects, Effects]:
        rho, rows = primals
        value, slope = jax.jvp(lambda rho: score(rho, rows), (rho,), (jnp.ones_like(rho),))
        return value, jax.tree.map(lambda x: x * tangents[0], slope)

    return differentiable(jnp.asarray(template.rho, float), rows)


def band_statistic(rows: Rows, counts: Tables, weight: Weight, ranks: FollowUp | None) -> Array:
    """One band's share of L by the general engine; ``ranks`` selects assumption B."""
    line = tl.timeline(rows)
    if ranks is None:
        size = take(weight.sizes(line), counts.band)[None]
    else:
        inflated = cumsum(counts.entering * take(inflation(rows, ranks), ranks.of_tables))
        size = residual_sizes(line.n, counts.risk, inflated)
    return counts.total(weight.on(line), size).sum()


def band_replicate(
    row: Array, rows: Rows, counts: Tables, weight: Weight, ranks: FollowUp | None
) -> Array:
    """``band_statistic`` with one subject deleted.

    It goes a column at a time, so that a large batch of replicates stays in the cache.
    """
    fewer, amount = removing(rows, row)
    line = tl.timeline(fewer)
    terms, plain_size = weight.on(line), take(weight.sizes(line), counts.band)[None]
    factors = None if ranks is None else inflation(fewer, ranks)

    def add_column(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        (total, inflated), size = sums, plain_size
        column = counts.column(index).without(rows, row, amount, index)
        if ranks is not None:
            inflated += column.entering * take(factors, ranks.of_tables[index])[None]
            size = residual_sizes(line.n, column.risk, inflated)
        return total + column.total(terms, size), inflated

    zeros = jnp.zeros_like(plain_size)
    return lax.fori_loop(0, len(counts.risk), add_column, (zeros[0], zeros))[0].sum()


def general_score(
    rows: Rows, weight: Weight, times: tuple[Array, Array] | None, variance: str
) -> Effects:
    """L and its effects by the general engine; ``times`` selects assumption B."""

    def ranks_for(counts: Tables) -> FollowUp | None:
        return None if times is None else follow_up(rows, times, counts)

    def statistic(count: Array) -> Array:
        weighted = rows._replace(count=count)
        return over_bands(weighted, lambda t: band_statistic(weighted, t, weight, ranks_for(t)))

    def replicates(counts: Tables) -> Array:
        ranks, n = ranks_for(counts), rows.count.shape[0]
        one = jax.checkpoint(lambda row: band_replicate(row, rows, counts, weight, ranks))
        return map_in_batches(one, n, 64 * n)

    if variance == "analytic":
        value, by_row = jax.value_and_grad(statistic)(rows.count)
    else:
        value = statistic(rows.count)
        # The effect of removing a fractional weight is scaled up to that of one subject.
        by_row = ratio(over_bands(rows, replicates) - value, jnp.minimum(rows.count, 1.0))
    return Effects(value, jnp.where(rows.count > 0, by_row, 0.0), unit_weight(rows, weight))


@kernel()
def unit_weight(rows: Rows, weight: Weight) -> Array:
    """``largest_weight``, from the rows alone."""
    line = tl.timeline(rows)
    return largest_weight(weight.on(line), line, weight.sizes(line))
