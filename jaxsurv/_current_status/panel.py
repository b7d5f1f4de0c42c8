"""Current-status data as ranks, and the NPMLE of each margin, which is an isotonic regression."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.ranking import inverse_of, lexical_order, on_one_axis, subjects_rows
from jaxsurv._core.sorting import search
from jaxsurv._core.stages import resized, stage, surely, with_numpy_form, with_padding_as, xp
from jaxsurv._core.sums import Segments, cumsum, edges_of, ratio, sums_before, sums_by, take


class AdjustedMargins(NamedTuple):
    """Margins fitted with covariates: a row for each subject, and a column for each outcome."""

    survival: Array
    baseline: Array  # the distribution function at the subject's time, for average covariates
    risk: Array  # the subject's hazard over the baseline's


class PanelStrata(NamedTuple):
    """The strata of a panel, whose rows and groups both run through them in order."""

    of_groups: tuple[Array, ...]  # per outcome
    starts: Array  # the first row of each, and then the end of the last


class Panel(NamedTuple):
    """Subjects in order of their times, so that seeded draws do not depend on the row order."""

    group: tuple[Array, ...]  # per outcome: index into `times`
    status: tuple[Array, ...]
    times: tuple[Array, ...]  # per outcome: each stratum's distinct times, then infinity
    count: Array  # type: ignore[assignment]  # subjects in the row; 0 for padding
    given_weight: Array | None
    strata: PanelStrata | None = None
    adjusted: AdjustedMargins | None = None
    bands: Array | None = None  # their edges; each time is then the number of a band

    @property
    def mask(self) -> Array:
        """The rows that are not padding."""
        return self.count > 0

    def strata_of(self, outcome: int) -> Array | None:
        """The stratum of each of an outcome's groups."""
        return None if self.strata is None else self.strata.of_groups[outcome]

    def tally(self, outcome: int, values: Array) -> Array:
        """Sum values over each group of an outcome."""
        counted = with_padding_as(self.count * values, self.count, 0.0)
        return sums_by(self.group[outcome], counted, len(self.times[outcome]))

    def host_tally(self, outcome: int, values: ArrayLike = 1) -> np.ndarray:
        """Sum values over each group with NumPy. By default this counts the subjects."""
        return np.bincount(self.group[outcome], self.count * values, len(self.times[outcome]))

    def totals(self, outcome: int) -> Array:
        """The size of each group."""
        return sums_by(self.group[outcome], self.count, len(self.times[outcome]))


@stage(6)
def rank_panel(
    time: Array,
    status: Array,
    count: Array | None,
    weight: Array | None,
    bands: Array | None,
    strata: Array | None = None,
    n_strata: int = 1,
) -> tuple[Panel, Array]:
    """The panel, and where each of its rows was. ``time`` has one column, or one an outcome."""
    time, status = (x.reshape(len(x), -1) for x in (time, status))
    if bands is not None:
        time = search(bands, time, "right") - 1.0
    strata = None if strata is None else with_padding_as(strata, count, n_strata)
    axes = [on_one_axis([with_padding_as(x, count, np.inf)], strata) for x in time.T]
    keys = [axis.slots[0] for axis in axes]
    if weight is not None:
        keys += on_one_axis([with_padding_as(weight, count, 0.0)], None).slots
    is_untied = surely(keys[0].max() == len(time) - 1)
    order = inverse_of(keys[0]) if is_untied else lexical_order(*keys)
    repeats, layout = status.shape[1] // len(axes), None
    if strata is not None:
        of_groups = tuple(x.strata for x in axes if x.strata is not None) * repeats
        layout = PanelStrata(of_groups, edges_of(strata, n_strata + 1)[:-1])
    panel = Panel(
        group=tuple(take(key, order) for key in keys[: len(axes)]) * repeats,
        status=tuple(take(with_padding_as(x, count, False), order) for x in status.T),
        times=tuple(axis.values for axis in axes) * repeats,
        count=xp.ones(len(time)) if count is None else take(count.astype(float), order),
        given_weight=None if weight is None else take(weight, order),
        strata=layout,
        bands=bands,
    )
    return panel, order


@stage(1, 2, 3)
def cut_panel(panel: Panel, size: int, groups: tuple[int, ...], one_to_a_row: bool) -> Panel:
    """The same panel, cut or padded to the given numbers of rows and of groups."""
    rows: Any = (panel.group, panel.status, panel.count, panel.given_weight)
    strata = panel.strata
    if one_to_a_row:
        source, is_used = subjects_rows(panel.count, size)
        rows = jax.tree.map(lambda x: take(x, source), rows)
        rows = (*rows[:2], 1.0 * is_used, rows[3])
        if strata is not None:
            starts = take(sums_before(panel.count), strata.starts)
            strata = strata._replace(starts=starts.astype(np.int32))
    group, status, count, weight = jax.tree.map(lambda x: resized(x, size), rows)
    if strata is not None:
        each = zip(strata.of_groups, groups, strict=True)
        last = len(strata.starts)
        strata = strata._replace(of_groups=tuple(resized(x, k, last) for x, k in each))
    times = tuple(resized(x, k, np.inf) for x, k in zip(panel.times, groups, strict=True))
    group, status = (tuple(x * (count > 0) for x in each) for each in (group, status))
    return Panel(group, status, times, count, weight, strata, bands=panel.bands)


def _isotonic_in_numpy(
    events: np.ndarray, total: np.ndarray, strata: np.ndarray | None = None
) -> np.ndarray:
    from scipy.optimize import isotonic_regression

    is_kept = total > 0
    if not (used := np.count_nonzero(is_kept)):
        return np.zeros(len(total))
    if strata is None and is_kept[:used].all():
        return host.isotonic_fit(events / np.where(is_kept, total, 1), total)
    events, total = events[is_kept], total[is_kept]
    share = events / total
    # Each stratum's values are shifted above those of the one before, so that one isotonic
    # regression fits all the strata separately.
    lift = 0 if strata is None else (np.ptp(share) + 1) * strata[is_kept]
    blocks = isotonic_regression(share + lift, weights=total).blocks
    levels = np.add.reduceat(events, blocks[:-1]) / np.add.reduceat(total, blocks[:-1])
    return levels.repeat(np.diff(blocks))[np.maximum(np.cumsum(is_kept) - 1, 0)]


@with_numpy_form(_isotonic_in_numpy)
@jax.jit
def isotonic(events: Array, total: Array, strata: Array | None = None) -> Array:
    """The rising fit to ``events / total``, weighted by ``total``, within each stratum.

    It is the slope of the lower convex hull of the cumulative counts. Every round splits each
    segment at the point furthest below its chord. Whole counts keep the comparisons exact. A
    group may be empty.
    """
    x, y, size = sums_before(total), sums_before(events), len(total)
    point = jnp.arange(1, size + 1, dtype=jnp.int32)  # group i ends at point i + 1

    def chord(left: Array, right: Array) -> tuple[Array, Array]:
        return take(x, right) - take(x, left), take(y, right) - take(y, left)

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, right, _ = state
        run, rise = chord(left, right)
        depth = rise * (x[1:] - take(x, left)) - run * (y[1:] - take(y, left))
        # With weights that are not whole, rounding can put a chord's own end below it.
        depth = jnp.where(point < right, depth, 0.0)
        deepest = (depth > 0) & (depth == take(jnp.zeros(size).at[left].max(depth), left))
        vertex = take(jnp.zeros_like(point).at[left].max(deepest * point), left)
        found = vertex > 0
        return (
            jnp.where(found & (point > vertex), vertex, left),
            jnp.where(found & (point <= vertex), vertex, right),
            found.any(),
        )

    whole = Segments(jnp.zeros_like(point), jnp.full_like(point, size))
    first, end = whole if strata is None else Segments.of(strata)
    start = first.astype(jnp.int32), end.astype(jnp.int32), jnp.asarray(True)
    left, right, _ = lax.while_loop(lambda state: state[2], split, start)
    run, rise = chord(left, right)
    return ratio(rise, run)


@stage()
def fit_margins(panel: Panel) -> list[Array]:
    """The NPMLE of each outcome; with covariates, the baseline that was fitted beforehand."""
    if panel.adjusted is not None:
        baselines = enumerate(panel.adjusted.baseline.T)
        return [ratio(panel.tally(j, x), panel.totals(j)) for j, x in baselines]
    each = enumerate(panel.status)
    return [isotonic(panel.tally(j, x), panel.totals(j), panel.strata_of(j)) for j, x in each]


def step_numbers(fit: Array, strata: Array | None, tolerance: float = 1e-12) -> Array:
    """For each group, the number of the fit's step that it lies on. No step spans two strata."""
    is_new = xp.abs(xp.diff(fit, prepend=fit[:1])) > tolerance
    if strata is not None:
        is_new |= xp.diff(strata, prepend=strata[:1]) != 0
    return cumsum(is_new.astype(np.int32))
