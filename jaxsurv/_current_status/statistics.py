"""The statistics of Ding and Wang (2004) and our residual variant, on the scale of the sum.

``fits`` holds the NPMLE of each outcome's distribution function, per group. The variances of
the bootstrap and of Qp take one subject to a row.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.typing import ArrayLike

from jaxsurv._core.compiled import kernel
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._core.sums import ratio, sums_before, take
from jaxsurv._current_status.bands import band_growth
from jaxsurv._current_status.panel import Panel


class Survivals(NamedTuple):
    """Each subject's fitted survival for every outcome."""

    survival: list[Array]

    @property
    def joint(self) -> Array:
        """The chance of no event at all under independence, which the paper calls P."""
        return math.prod(self.survival)  # type: ignore[return-value]

    def others(self, outcome: int) -> Array:
        """The product of the survivals of all the outcomes but one."""
        return math.prod(self.survival[:outcome] + self.survival[outcome + 1 :])  # type: ignore[return-value]


def fitted_survivals(panel: Panel, fits: Sequence[Array]) -> Survivals:
    """Each subject's fitted survivals at its own monitoring times."""
    if panel.adjusted is not None:
        return Survivals(list(panel.adjusted.survival.T))
    return Survivals([1 - take(fit, group) for fit, group in zip(fits, panel.group, strict=True)])


def event_free(panel: Panel) -> Array:
    """Which subjects have had none of the events."""
    return panel.mask & ~jnp.stack(panel.status).any(axis=0)


@kernel(2)
def subject_weights(
    panel: Panel, fits: Sequence[Array], name: str | None, function: Snapshot | None
) -> Array:
    """Each subject's weight. With more than two outcomes the optimal ones sum over their pairs."""
    if name is None and function is None:
        given = 1.0 if panel.given_weight is None else panel.given_weight
        return jnp.where(panel.mask, given, 0.0)
    fitted = fitted_survivals(panel, fits)
    # Where P is 0 or 1 the observation equals it in every resample, and the formulas break down.
    informative = panel.mask & (fitted.joint > 0) & (fitted.joint < 1)
    safe = Survivals([jnp.where(informative, s, 0.5) for s in fitted.survival])
    if function is not None:
        return jnp.where(informative, function(*safe.survival), 0.0)
    parts = [jnp.log(s) if name == "clayton" else 1 - s for s in safe.survival]
    departure = sum(a * b for a, b in itertools.combinations(parts, 2))
    return jnp.where(informative, departure / (1 - safe.joint), 0.0)


class ObservedSums(NamedTuple):
    """N00, E00, the residual sum and its variance, and a scale to tell that variance from 0."""

    observed: Array
    expected: Array
    residual: Array
    residual_variance: Array
    scale: Array

    def above_rounding(self, variance: Array) -> Array:
        """Whether a variance of this sample is positive, and not by rounding alone."""
        return variance > 1e-12 * self.scale


@kernel()
def observed_sums(panel: Panel, fits: Sequence[Array], weight: Array) -> ObservedSums:
    """The sums that need no resampling."""
    fitted, free = fitted_survivals(panel, fits), event_free(panel)
    residual, binomial = free - fitted.joint, fitted.joint * (1 - fitted.joint)
    variance = binomial
    for j, (status, survival) in enumerate(zip(panel.status, fitted.survival, strict=True)):
        residual -= (~status - survival) * fitted.others(j)
        variance -= (1 - survival) * survival * fitted.others(j) ** 2
    squared, weight = panel.count * weight**2, panel.count * weight
    return ObservedSums(
        weight @ free,
        weight @ fitted.joint,
        weight @ residual,
        squared @ variance,
        squared @ binomial,
    )


@kernel()
def banding_bias(panel: Panel, fits: Sequence[Array], weight: Array) -> Array:
    """About how far the statistic is raised if each tied time stands for a band of times.

    Within a band two prevalences rise together. If -log S rises evenly by a and b across it, the
    chance of no event is higher than under independence by the factor 1 + a b / 12.
    """

    def rise(outcome: int) -> Array:
        total = panel.totals(outcome)
        depth = -jnp.log(jnp.maximum(1 - fits[outcome], 0.5 / jnp.maximum(total, 1)))
        has_next = total[1:] > 0
        if (strata := panel.strata_of(outcome)) is not None:
            has_next &= strata[1:] == strata[:-1]
        steps = jnp.where(has_next, jnp.maximum(jnp.diff(depth), 0), jnp.nan)
        sides = [jnp.pad(steps, ends, constant_values=jnp.nan) for ends in ((0, 1), (1, 0))]
        across = jnp.nan_to_num(jnp.nanmean(jnp.stack(sides), axis=0))
        risk = 1.0 if panel.adjusted is None else panel.adjusted.risk[:, outcome]
        return risk * take(jnp.where(total > 1, across, 0.0), panel.group[outcome])

    # With times of their own, outcomes share a band only where those times are equal.
    times = [take(x, group) for x, group in zip(panel.times, panel.group, strict=True)]
    outcomes = [(time, rise(outcome)) for outcome, time in enumerate(times)]
    shared = sum((s == t) * a * b for (s, a), (t, b) in itertools.combinations(outcomes, 2))
    return (panel.count * weight) @ (fitted_survivals(panel, fits).joint * shared) / 12


@kernel()
def band_correction(panel: Panel, fits: Sequence[Array], weight: Array) -> Array:
    """How far bands with known edges raise the statistic, by smooth curves."""
    nodes = []
    for j, survival in enumerate(fitted_survivals(panel, fits).survival):
        growth = band_growth(panel, fits[j], j)
        # A power of 0 has no finite slope.
        base, is_zero = jnp.where(survival > 0, survival, 1.0)[:, None], survival[:, None] == 0
        nodes.append(jnp.where(is_zero, 0.0, base ** take(growth.T, panel.group[j])))
    excess = Survivals(nodes).joint.mean(axis=1) - Survivals([x.mean(axis=1) for x in nodes]).joint
    return (panel.count * weight) @ excess


class Smoother(NamedTuple):
    """Appendix 3's triangular kernel around each group, as positions in bandwidths."""

    position: Array
    first: Array
    end: Array

    def smooth(self, values: Array) -> Array:
        """The kernel-weighted sum of per-group values, by running sums."""
        at, plain, moment = self.position, sums_before(values), sums_before(values * self.position)
        below = (plain[:-1] - take(plain, self.first), moment[:-1] - take(moment, self.first))
        above = (take(plain, self.end) - plain[:-1], take(moment, self.end) - moment[:-1])
        return (1 - at) * below[0] + below[1] + (1 + at) * above[0] - above[1]


@kernel()
def smoothers(panel: Panel) -> list[Smoother]:
    """Each outcome's kernel, with the bandwidth sd(C) n^(-1/5)."""

    def window(outcome: int) -> Smoother:
        total, n = panel.totals(outcome), panel.mask.sum().astype(float)
        times = jnp.where(total > 0, panel.times[outcome], 0.0)
        centred = jnp.where(total > 0, times - ratio(total @ times, n), 0.0)
        bandwidth = jnp.sqrt(ratio(total @ centred**2, n - 1)) * n**-0.2
        at = centred / jnp.where(bandwidth > 0, bandwidth, 1.0)
        ascending = jnp.where(total > 0, at, jnp.inf)
        return Smoother(
            at, jnp.searchsorted(ascending, at - 1), jnp.searchsorted(ascending, at + 1)
        )

    return [window(outcome) for outcome in range(len(panel.status))]


@kernel(4)
def plug_in_variance(
    panel: Panel,
    fits: Sequence[Array],
    weight: Array,
    smoothers: Sequence[Smoother] | None,
    monitoring: str,
) -> Array:
    """The sum of the variances of N00 and of E00, without their covariance."""
    fitted = fitted_survivals(panel, fits)
    total = weight**2 @ (fitted.joint * (1 - fitted.joint))
    for j, survival in enumerate(fitted.survival):
        mean = weight * fitted.others(j)
        if monitoring == "independent":
            mean = ratio(mean.sum(), panel.mask.sum())
        elif smoothers is not None:
            smoothed = (smoothers[j].smooth(x) for x in (panel.tally(j, mean), panel.totals(j)))
            mean = take(ratio(*smoothed), panel.group[j])
        total += (weight * fitted.joint * (1 - survival) * mean).sum()
    return total


def _as_uniform(bits: Array) -> Array:
    return (lax.convert_element_type(bits, jnp.uint32) + 0.5) / 2**32


def uniforms(key: Array, rows: int, outcomes: int) -> list[Array]:
    """A random number for each row and outcome, which does not depend on how many rows follow."""
    # One 64-bit word serves two outcomes; generating bits is most of the bootstrap's cost.
    words = jax.random.bits(key, (rows, (outcomes + 1) // 2), jnp.uint64)
    halves = (words[:, j // 2] >> 32 * (j % 2) for j in range(outcomes))
    return list(map(_as_uniform, halves))


@kernel()
def paired_uniforms(key: Array, index: Array, panel: Panel) -> list[Array]:
    """Two ``uniforms`` for each row of a resample. Each stratum has a stream of its own."""

    def key_of(stratum: ArrayLike) -> Array:
        return jax.random.fold_in(jax.random.fold_in(key, stratum), index)

    if panel.strata is None:
        return uniforms(key_of(0), len(panel.count), 2)
    # This is the generator behind `uniforms`, run with each row's own key and counter.
    starts, stratum = panel.strata.starts, take(panel.strata.of_groups[0], panel.group[0])
    keys = take(jax.random.key_data(jax.vmap(key_of)(jnp.arange(len(starts)))), stratum)
    place = (jnp.arange(len(stratum)) - take(starts, stratum)).astype(jnp.uint32)
    high, low = threefry2x32_p.bind(keys[:, 0], keys[:, 1], jnp.zeros_like(place), place)
    return [_as_uniform(low), _as_uniform(high)]


def redraw(key: Array, panel: Panel, fits: Sequence[Array]) -> Panel:
    """The same times, with independent statuses drawn from the fitted margins."""
    draws = uniforms(key, len(panel.mask), len(panel.status))
    survival = fitted_survivals(panel, fits).survival
    return panel._replace(status=tuple(u > s for u, s in zip(draws, survival, strict=True)))


def resample_sums(
    panel: Panel,
    fits: Sequence[Array],
    weight: Array,
    smoothers: Sequence[Smoother] | None,
    monitoring: str | None,
) -> tuple[Array, Array]:
    """N00 - E00 of a redrawn panel, and its plug-in variance if ``monitoring`` is given."""
    difference = (weight * (event_free(panel) - fitted_survivals(panel, fits).joint)).sum()
    if monitoring is None:
        return difference, jnp.zeros(())
    return difference, plug_in_variance(panel, fits, weight, smoothers, monitoring)
