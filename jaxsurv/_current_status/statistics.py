"""The statistics of Ding and Wang (2004) and our residual variant, on the scale of the sum.

``fits`` holds the NPMLE of each outcome's distribution function, per group. The variances of
the bootstrap and of Qp take one subject to a row.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._core.compiled import kernel
from jaxsurv._core.snapshots import Snapshot
from jaxsurv._core.sums import ratio, sums_before, take
from jaxsurv._current_status import bands
from jaxsurv._current_status.isotonic import isotonic
from jaxsurv._current_status.panel import Panel


class Margins(NamedTuple):
    """Each subject's fitted survival for every outcome."""

    survival: list[Array]

    @property
    def joint(self) -> Array:
        """P: the chance of no event at all, under independence."""
        return math.prod(self.survival)  # type: ignore[return-value]

    def others(self, outcome: int) -> Array:
        """The product of the survivals of all the outcomes but one."""
        return math.prod(self.survival[:outcome] + self.survival[outcome + 1 :])  # type: ignore[return-value]


def margins(panel: Panel, fits: Sequence[Array]) -> Margins:
    """Each subject's fitted survivals at its own monitoring times."""
    if panel.adjusted is not None:
        return Margins(list(panel.adjusted.survival.T))
    return Margins([1 - take(fit, group) for fit, group in zip(fits, panel.group, strict=True)])


def event_free(panel: Panel) -> Array:
    """Which subjects have had none of the events."""
    return panel.mask & ~jnp.stack(panel.status).any(axis=0)


def traced_fits(panel: Panel) -> list[Array]:
    """The NPMLE of each margin."""
    return [isotonic(panel.tally(j, x), panel.totals(j)) for j, x in enumerate(panel.status)]


@kernel(2)
def subject_weights(
    panel: Panel, fits: Sequence[Array], name: str | None, function: Snapshot | None
) -> Array:
    """Each subject's weight. With more than two outcomes the optimal ones sum over their pairs."""
    if name is None and function is None:
        given = 1.0 if panel.given_weight is None else panel.given_weight
        return jnp.where(panel.mask, given, 0.0)
    fitted = margins(panel, fits)
    # Where P is 0 or 1 the observation equals it in every resample, and the formulas break down.
    informative = panel.mask & (fitted.joint > 0) & (fitted.joint < 1)
    safe = Margins([jnp.where(informative, s, 0.5) for s in fitted.survival])
    if function is not None:
        return jnp.where(informative, function(*safe.survival), 0.0)
    parts = [jnp.log(s) if name == "clayton" else 1 - s for s in safe.survival]
    departure = sum(a * b for a, b in itertools.combinations(parts, 2))
    return jnp.where(informative, departure / (1 - safe.joint), 0.0)


class Observed(NamedTuple):
    """N00, E00, the residual sum and its variance, and a scale to tell that variance from 0."""

    observed: Any
    expected: Any
    residual: Any
    residual_variance: Any
    scale: Any

    def above_rounding(self, variance: Any) -> Any:
        """Whether a variance of this sample is positive, and not by rounding alone."""
        return variance > 1e-12 * self.scale


@kernel()
def observed_sums(panel: Panel, fits: Sequence[Array], weight: Array) -> Observed:
    """The sums that need no resampling."""
    fitted, free = margins(panel, fits), event_free(panel)
    residual, binomial = free - fitted.joint, fitted.joint * (1 - fitted.joint)
    variance = binomial
    for j, (status, survival) in enumerate(zip(panel.status, fitted.survival, strict=True)):
        residual -= (~status - survival) * fitted.others(j)
        variance -= (1 - survival) * survival * fitted.others(j) ** 2
    squared, weight = panel.count * weight**2, panel.count * weight
    return Observed(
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
        steps = jnp.where(total[1:] > 0, jnp.maximum(jnp.diff(depth), 0), jnp.nan)
        sides = [jnp.pad(steps, ends, constant_values=jnp.nan) for ends in ((0, 1), (1, 0))]
        across = jnp.nan_to_num(jnp.nanmean(jnp.stack(sides), axis=0))
        risk = 1.0 if panel.adjusted is None else panel.adjusted.risk[:, outcome]
        return risk * take(jnp.where(total > 1, across, 0.0), panel.group[outcome])

    # With times of their own, outcomes share a band only where those times are equal.
    times = [take(x, group) for x, group in zip(panel.times, panel.group, strict=True)]
    outcomes = [(time, rise(outcome)) for outcome, time in enumerate(times)]
    shared = sum((s == t) * a * b for (s, a), (t, b) in itertools.combinations(outcomes, 2))
    return (panel.count * weight) @ (margins(panel, fits).joint * shared) / 12


@kernel()
def band_correction(panel: Panel, fits: Sequence[Array], weight: Array) -> Array:
    """How far bands with known edges raise the statistic, by smooth curves."""
    nodes = []
    for j, survival in enumerate(margins(panel, fits).survival):
        growth = bands.growth(panel.bands, panel.times[j], fits[j], panel.totals(j))
        nodes.append(survival[:, None] ** take(growth.T, panel.group[j]))
    excess = Margins(nodes).joint.mean(axis=1) - Margins([x.mean(axis=1) for x in nodes]).joint
    return (panel.count * weight) @ excess


class Window(NamedTuple):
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
def windows(panel: Panel) -> list[Window]:
    """Each outcome's kernel, with the bandwidth sd(C) n^(-1/5)."""

    def window(outcome: int) -> Window:
        total, n = panel.totals(outcome), panel.mask.sum().astype(float)
        times = jnp.where(total > 0, panel.times[outcome], 0.0)
        centred = jnp.where(total > 0, times - ratio(total @ times, n), 0.0)
        bandwidth = jnp.sqrt(ratio(total @ centred**2, n - 1)) * n**-0.2
        at = centred / jnp.where(bandwidth > 0, bandwidth, 1.0)
        ascending = jnp.where(total > 0, at, jnp.inf)
        return Window(at, jnp.searchsorted(ascending, at - 1), jnp.searchsorted(ascending, at + 1))

    return [window(outcome) for outcome in range(len(panel.status))]


@kernel(4)
def plug_in_variance(
    panel: Panel, fits: Sequence[Array], weight: Array, kernels: Any, monitoring: str
) -> Array:
    """A: the variances of N00 and of E00, without their covariance."""
    fitted = margins(panel, fits)
    total = weight**2 @ (fitted.joint * (1 - fitted.joint))
    for j, survival in enumerate(fitted.survival):
        mean = weight * fitted.others(j)
        if monitoring == "independent":
            mean = ratio(mean.sum(), panel.mask.sum())
        elif monitoring == "general":
            smoothed = (kernels[j].smooth(x) for x in (panel.tally(j, mean), panel.totals(j)))
            mean = take(ratio(*smoothed), panel.group[j])
        total += (weight * fitted.joint * (1 - survival) * mean).sum()
    return total


def uniforms(key: Array, rows: int, outcomes: int) -> list[Array]:
    """A random number for each row and outcome, which does not depend on how many rows follow."""
    # One 64-bit word serves two outcomes; generating bits is most of the bootstrap's cost.
    words = jax.random.bits(key, (rows, (outcomes + 1) // 2), jnp.uint64)
    halves = (words[:, j // 2] >> 32 * (j % 2) for j in range(outcomes))
    return [(lax.convert_element_type(half, jnp.uint32) + 0.5) / 2**32 for half in halves]


def redraw(key: Array, panel: Panel, fits: Sequence[Array]) -> Panel:
    """The same times, with independent statuses drawn from the fitted margins."""
    draws = uniforms(key, len(panel.mask), len(panel.status))
    survival = margins(panel, fits).survival
    return panel._replace(status=tuple(u > s for u, s in zip(draws, survival, strict=True)))


def resample_sums(
    panel: Panel, fits: Sequence[Array], weight: Array, kernels: Any, monitoring: str | None
) -> tuple[Array, Array]:
    """N00 - E00 of a redrawn panel, and its plug-in variance if ``monitoring`` is given."""
    difference = (weight * (event_free(panel) - margins(panel, fits).joint)).sum()
    if monitoring is None:
        return difference, jnp.zeros(())
    return difference, plug_in_variance(panel, fits, weight, kernels, monitoring)


def combine(
    method: str, bias_adjust: bool, sums: Observed, resampled: Any, plug_in: Any, covariance: Any
) -> tuple[Any, Any]:
    """The statistic and its variance, from the pieces that the method needs."""
    if method == "residual":
        return sums.residual, sums.residual_variance
    statistic = sums.observed - sums.expected - (resampled[0].mean() if bias_adjust else 0)
    if method == "bootstrap":
        return statistic, resampled[0].var(ddof=1)
    return statistic, (
        2 * plug_in - resampled[1].mean() if bias_adjust else plug_in
    ) + 2 * covariance
