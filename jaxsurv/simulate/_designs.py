"""The populations that ``cohort`` draws from."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri


class Subjects(NamedTuple):
    """A population before truncation. ``covariate`` is there if the study records one."""

    entry: Array
    lifetime: Array
    covariate: Array | None = None


class Design(NamedTuple):
    """A design, whose ``subjects`` come from uniforms for entry, survival and a trait."""

    subjects: Callable[[Array, Array, Array], Subjects]
    follow_up: tuple[float, float] = (4, 7)
    has_free_margins: bool = False  # whether entry needs only the first, and lifetime the second


def _prevalent(u: Array, v: Array, _: Array) -> Subjects:
    return Subjects(-jnp.log1p(-u), -2 * jnp.log(v))


def _ages(first: float, last: float, hazard_at_80: float, follow_up: tuple[float, float]) -> Design:
    """Uniform entry, and Gompertz's hazard, which grows by a tenth a year."""
    hazard_at_first = hazard_at_80 * math.exp(0.1 * (first - 80))

    def subjects(u: Array, v: Array, _: Array) -> Subjects:
        lifetime = first + 10 * jnp.log1p(-0.1 * jnp.log(v) / hazard_at_first)
        return Subjects(first + (last - first) * u, lifetime)

    return Design(subjects, follow_up, True)


def _entry(u: Array) -> Array:
    return 14 * u**1.3


def _hazard_by(time: Array) -> Array:
    """The registry's cumulative hazard: Weibull's, with a median of 10."""
    return math.log(2) * (time / 10) ** 1.6


def _time_at(hazard: Array) -> Array:
    return 10 * (hazard / math.log(2)) ** (1 / 1.6)


def _registry(u: Array, v: Array, _: Array) -> Subjects:
    return Subjects(_entry(u), _time_at(-jnp.log(v)))


def _spell(ratio: float, length: float) -> Design:
    """A design whose hazard is multiplied by ``ratio`` for a while after entry."""

    def subjects(u: Array, v: Array, _: Array) -> Subjects:
        entry, fatal = _entry(u), -jnp.log(v)
        before, whole = _hazard_by(entry), _hazard_by(entry + length) - _hazard_by(entry)
        within = jnp.clip((fatal - before) / ratio, 0, whole)
        return Subjects(entry, _time_at(fatal + (1 - ratio) * within))

    return Design(subjects)


def _covariate(u: Array, v: Array, trait: Array) -> Subjects:
    severe = trait < 0.5
    lifetime = _time_at(-jnp.log(v) / jnp.where(severe, 2.5, 1.0))
    return Subjects(_entry(u) * jnp.where(severe, 0.5, 1.0), lifetime, severe * 1.0)


def _trend(u: Array, v: Array, _: Array) -> Subjects:
    return Subjects(_entry(u), _time_at(-jnp.log(v) * jnp.exp(u - 0.5)))


def _frailty(u: Array, v: Array, trait: Array) -> Subjects:
    frailty = jnp.exp(0.7 * ndtri(jnp.clip(trait, 1e-16, 1 - 1e-16)))
    return Subjects(_entry(u ** (1 / frailty)), _time_at(-jnp.log(v) / frailty))


def _linked(u: Array, v: Array, _: Array) -> Subjects:
    lifetime = _time_at(-jnp.log(v))
    return Subjects(_entry(u) + 0.1 * lifetime, lifetime)


def _progression(u: Array, v: Array, trait: Array) -> Subjects:
    lifetime = _time_at(-jnp.log(v))
    return Subjects(jnp.where(trait < 0.3, u * lifetime, _entry(u)), lifetime)


def _crossing(u: Array, v: Array, trait: Array) -> Subjects:
    is_early = trait < 0.5
    lifetime = jnp.where(is_early, 3.7, 5.0) * (-jnp.log(v)) ** jnp.where(
        is_early, 1 / 0.55, 1 / 2.2
    )
    return Subjects(-jnp.log1p(-u) * jnp.where(is_early, 3.0, 1.0), lifetime, is_early * 1.0)


def _incident(u: Array, v: Array, trait: Array) -> Subjects:
    entry, lifetime = jnp.where(trait < 0.5, 0.0, -7 * jnp.log1p(-u)), -jnp.log(v) / 0.15
    is_faster = (entry > 0) & (lifetime > entry)
    return Subjects(entry, jnp.where(is_faster, (entry + lifetime) / 2, lifetime))


DESIGNS = {
    "prevalent": Design(_prevalent, (1, 2), True),
    "age": _ages(50, 90, 0.05, (8, 14)),
    "biobank": _ages(40, 70, 0.04, (8, 12)),
    "registry": Design(_registry, has_free_margins=True),
    "volunteers": _spell(0.4, 1.5),
    "sick": _spell(2.5, 1.5),
    "jump": _spell(2.0, math.inf),
    "covariate": Design(_covariate),
    "trend": Design(_trend),
    "frailty": Design(_frailty),
    "linked": Design(_linked),
    "progression": Design(_progression),
    "crossing": Design(_crossing, (3, 8)),
    "incident": Design(_incident, (3, 8)),
}
