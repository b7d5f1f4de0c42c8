"""Drive the test of quasi-independence from the host, by whichever route is cheapest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._arrays.batches import batch_size_for, joined, over_devices
from jaxsurv._arrays.compiled import Kernel, kernel
from jaxsurv._arrays.work import Meter
from jaxsurv._truncation import timeline as tl
from jaxsurv._truncation.interpolation import Replicates, read_off, replicate_values
from jaxsurv._truncation.ranks import Ranked, Rows
from jaxsurv._truncation.score_test.residual_censoring import FollowUp, follow_up
from jaxsurv._truncation.score_test.score_statistic import (
    Effects,
    Weight,
    band_replicate,
    band_statistic,
    largest_weight,
    power_score,
    unit_weight,
)
from jaxsurv._truncation.tables.engine import (
    GRADIENT_COST,
    Engine,
    Sample,
    band_cells,
    by_exit,
    event_bands,
    with_deletions,
)
from jaxsurv._truncation.tables.table_engine import Tables, tables
from jaxsurv._truncation.tables.terms import Power, ScoreTest, Terms


def plan_score_test(
    ranked: Ranked, weight: Weight, residual: bool, variance: str, meter: Meter
) -> tuple[float, Callable[[], Effects]]:
    """The usual work for one stratum, and the call that does it; ``residual`` is assumption B."""
    censored = bool(np.dot(ranked.rows.count, ~ranked.rows.event))
    residual = residual and censored and weight.uses_censoring
    if residual or variance == "analytic":
        passes = GRADIENT_COST if variance == "analytic" else ranked.n_rows
        cost = passes * band_cells(ranked)
        return cost, partial(_by_general_engine, ranked, weight, residual, variance, meter, cost)
    engine = Engine(ranked, weight.terms, meter)
    if isinstance(weight.terms, Power):
        return engine.cost, partial(_by_rescaling, engine, weight)
    passes = 36 if censored or isinstance(weight.terms, ScoreTest) else 3
    return passes * engine.cost, partial(_by_interpolation, engine, weight)


def _by_rescaling(engine: Engine, weight: Weight) -> Effects:
    engine.meter.expect(engine.cost)
    engine.load((0.0, 0.0) if weight.uses_censoring else None)
    sample = engine.sample
    swept = engine.swept(with_deletions, sample.rows, weight.terms, sample.deleted.during)
    if swept is None and not engine.ranked.is_untied:  # tied or not, share one compilation
        swept = (np.zeros(len(sample.size)), np.zeros(len(sample.rows.count)))
    return jax.device_get(power_score(engine.main, sample, weight.terms, swept))


@kernel()
def _nuisance(sample: Sample, weight: Weight) -> tuple[Terms, Array, Array]:
    """The sample's terms, its largest weight, and the log scale of v in every replicate."""
    terms, shifts = weight.on(sample.line), sample.deleted.shifts
    if isinstance(terms, ScoreTest):
        shifts += tl.log_inclusion_deleted(sample.rows, sample.line)[None]
    return terms, largest_weight(terms, sample.line, sample.size), shifts


def _by_interpolation(engine: Engine, weight: Weight) -> Effects:
    def statistic(of: Engine) -> tuple[Any, ...]:
        terms, unit, shifts = jax.device_get(_nuisance(of.sample, weight))
        return of.total(by_exit, of.sample.rows, terms, of.sample.size).sum(), terms, unit, shifts

    def node_sums(outside: np.ndarray, during: np.ndarray) -> list[Array]:
        fewer = replace(terms, n=terms.n - 1) if isinstance(terms, ScoreTest) else terms
        first, second = (replace(fewer, c=np.exp(shift[0])) for shift in (outside, during))
        return [engine.by_region(first, second)]

    engine.meter.expect(engine.cost)
    engine.load((0.0, 0.0))
    value, terms, unit, shifts = statistic(engine)
    count = np.asarray(engine.ranked.rows.count)
    problem = Replicates(
        estimate=np.array([value]),
        count=count,
        inputs=shifts,
        locate=lambda shifts, _: shifts[None],
        node_sums=node_sums,
        solve=lambda interpolant, shifts, _: read_off(
            interpolant, shifts[None], np.ones((1, 3, 1))
        ),
        recompute=lambda row: statistic(engine.without(row, 0.0))[0],
        node_cost=2 * engine.cost,
        recompute_cost=engine.cost,
    )
    return Effects(value, replicate_values(problem, engine.meter)[0], unit)


@kernel(2)
def _band(
    rows: Rows, band: Array, columns: int, weight: Weight, times: Any
) -> tuple[Array, Tables, FollowUp | None]:
    counts = tables(rows, band, columns)
    ranks = None if times is None else follow_up(rows, times, counts)
    return band_statistic(rows, counts, weight, ranks), counts, ranks


@kernel(2)
def _band_influence(
    rows: Rows, band: Array, columns: int, weight: Weight, times: Any
) -> tuple[Array, Array]:
    def share(count: Array) -> Array:
        return _band(rows._replace(count=count), band, columns, weight, times)[0]

    return jax.value_and_grad(share)(jnp.asarray(rows.count))


_band_replicates = Kernel(jax.vmap(band_replicate, (0, None, None, None, None)), hot=True)


def _by_general_engine(
    ranked: Ranked, weight: Weight, residual: bool, variance: str, meter: Meter, cost: float
) -> Effects:
    bands, columns = event_bands(ranked)
    count = np.asarray(ranked.rows.count)
    cells = bands.shape[1] * columns + len(count)
    meter.expect(cost)
    rows, times = jax.device_put(ranked.rows), ranked.slot_times() if residual else None
    value, per_row = 0.0, np.zeros(len(count))
    for band in bands:
        if variance == "analytic":
            share, influence = _band_influence(rows, band, columns, weight, times)
            per_row += np.where(count > 0, np.asarray(influence), 0)
            meter.advance(cells * GRADIENT_COST)
        else:
            share, counts, ranks = _band(rows, band, columns, weight, times)
            batch, batches = batch_size_for(16 * len(count), len(count)), []
            shared = (rows, counts, weight, ranks)
            for part in over_devices(_band_replicates, ranked.n_rows, batch, *shared):
                batches.append(part)
                meter.advance(cells * len(part))
            per_row[: ranked.n_rows] += joined(batches)
        value += float(share)
    return Effects(value, np.where(count > 0, per_row, 0), float(unit_weight(rows, weight)))
