"""Jeong's paired log-rank and independence tests, from martingale residuals, in O(n)."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import apart, cumsum_within, ratio, take
from jaxsurv._paired.margins import Member, Pairs, members


class PairedSums(NamedTuple):
    """A statistic, its variance, and the size of the terms that the variance is made of."""

    statistic: Array
    variance: Array
    scale: Array

    def varies(self) -> Array:
        """Whether the variance is positive beyond rounding."""
        return self.variance > 1e-12 * self.scale


def _up_to_exit(pairs: Pairs, member: int, steps: Array) -> Array:
    return take(cumsum_within(steps, pairs.strata), pairs.slot[member])


def _residuals(pairs: Pairs, member: int, weight: Array, hazard: Array) -> Array:
    own = pairs.event[member] * take(apart(weight), pairs.slot[member])
    return own - _up_to_exit(pairs, member, weight * hazard)


def _dot(pairs: Pairs, first: Array, second: Array) -> Array:
    return (pairs.count * first) @ second


def _stratum_size(counts: Member) -> Array:
    """The pairs in each slot's stratum, who are all at risk at its first slot."""
    return counts.risk[0] if counts.strata is None else take(counts.risk, counts.strata.first)


def _tie_factor(counts: Member) -> Array:
    return ratio(counts.risk - counts.events, counts.risk - 1)


@kernel(1, 2)
def logrank_sums(pairs: Pairs, weight: str, variances: tuple[str, ...]) -> dict[str, PairedSums]:
    """The weighted log-rank statistic with each of the named variances."""
    own = members(pairs)
    pooled = Member(own[0].risk + own[1].risk, own[0].events + own[1].events, pairs.strata)
    emphasis = {
        "logrank": 1.0,
        "prentice": pooled.survival_before,
        "gehan": ratio(pooled.risk, _stratum_size(own[0])),
    }[weight]
    w = [emphasis * ratio(own[1 - k].risk, pooled.risk) for k in (0, 1)]
    exposure = [w[k] ** 2 * own[k].risk for k in (0, 1)]
    e1, e2 = (_residuals(pairs, k, w[k], own[k].hazard) for k in (0, 1))
    m1, m2 = (_residuals(pairs, k, w[k], pooled.hazard) for k in (0, 1))
    expected = (exposure[0] + exposure[1]) * pooled.hazard
    v1, v2 = expected @ _tie_factor(pooled), expected @ (1 - pooled.hazard)
    v3 = sum((exposure[k] * own[k].hazard) @ _tie_factor(own[k]) for k in (0, 1))
    dot = partial(_dot, pairs)
    # The variances not asked for are never computed: XLA drops them.
    table = {
        "V1": v1,
        "V2": v2,
        "V3": v3,
        "V4": dot(e1, e1) + dot(e2, e2),
        "V5": dot(m1, m1) + dot(m2, m2),
        "V6": v1 - 2 * dot(m1, m2),
        "V7": v2 - 2 * dot(m1, m2),
        "V8": v3 - 2 * dot(e1, e2),
        "V9": dot(e1 - e2, e1 - e2),
        "V10": dot(m1 - m2, m1 - m2),
    }
    statistic = (w[0] * own[0].events - w[1] * own[1].events).sum()
    return {name: PairedSums(statistic, table[name], expected.sum()) for name in variances}


@kernel(1, 2)
def independence_sums(pairs: Pairs, weight: str, methods: tuple[str, ...]) -> dict[str, PairedSums]:
    """The named tests of independence under one weight."""
    own = members(pairs)
    n = _stratum_size(own[0])

    def per_pair(k: int) -> tuple[Array, Array, Array]:
        survival, other, hazard = own[k].survival_before, own[1 - k].risk, own[k].hazard
        share = ratio(other, own[k].risk + other)
        w = {
            "W1": jnp.ones_like(other),
            "W2": share,
            "W3": survival * share,
            "W4": ratio(other, n),
            "W5": survival,
            "W6": survival * (1 - survival),
        }[weight]
        return (
            _residuals(pairs, k, w, hazard),
            _up_to_exit(pairs, k, w**2 * hazard),
            _up_to_exit(pairs, k, w**2 * hazard * (1 - hazard)),
        )

    (e1, a1, b1), (e2, a2, b2) = per_pair(0), per_pair(1)
    product, dot = e1 * e2, partial(_dot, pairs)
    q1, q2 = ((both - (e1 - e2) ** 2) / 2 for both in (a1 + a2, b1 + b2))
    table = {
        "HP": (dot(e1, e2), dot(product, product)),
        "SL1": (dot(e1, e2), dot(a1, a2)),
        "SL2": (dot(e1, e2), dot(b1, b2)),
        "LR1": ((pairs.count * q1).sum(), dot(q1, q1)),
        "LR2": ((pairs.count * q2).sum(), dot(q2, q2)),
    }
    return {name: PairedSums(*table[name], dot(a1 + a2, a1 + a2)) for name in methods}


@kernel()
def expected_double_events(pairs: Pairs) -> Array:
    """How many pairs would have both events, if the members were independent."""
    first, second = (_up_to_exit(pairs, k, own.hazard) for k, own in enumerate(members(pairs)))
    return _dot(pairs, first, second)
