"""The two methods, each as a map from its parameter to values, limits and a covariate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.compiled import is_tracing, pytree, static
from jaxsurv._core.drivers import Driver
from jaxsurv._core.ranking import inverse_of, lexical_order, on_one_axis, positions_of, stable_order
from jaxsurv._core.stages import (
    EitherArray,
    Stage,
    in_numpy,
    on_host,
    resized,
    stage,
    surely,
    with_padding_as,
    xp,
)
from jaxsurv._core.sums import take
from jaxsurv._errors import InputError
from jaxsurv._options import Scale, check_option
from jaxsurv._surveys.statistic import ConcordanceSums, Triples, pair_sums
from jaxsurv._wording import option


@dataclass(frozen=True)
class PowerLaw:
    """Removes a growth of (1 + redshift)^k from values on the named ``scale``."""

    scale: str

    def __call__(self, value: Any, redshift: Any, k: Any) -> Any:
        if self.scale == "luminosity":
            return value * (1 + redshift) ** -k
        decades = k * redshift.__array_namespace__().log10(1 + redshift)
        return value - decades if self.scale == "log10" else value + 2.5 * decades


def on_scale(scale: Any, xp: ModuleType) -> Callable[[Any], Any]:
    """The increasing function h on which the structural model shifts entry."""
    if callable(scale):
        return scale
    check_option("scale", scale, Scale, "an increasing function")
    return {"linear": xp.asarray, "log": xp.log, "exp": xp.exp}[scale]


def check_bounds(bounds: Any, least: float = -np.inf) -> np.ndarray:
    """The range to search, as two floats."""
    given = np.asarray(bounds)
    if given.dtype.kind not in "fiu" or given.shape != (2,) or not np.isfinite(given).all():
        raise InputError(
            f"{option('bounds', bounds)} must be two finite numbers, (lowest, highest)."
        )
    if given[0] >= given[1]:
        raise InputError(
            f"{option('bounds', bounds)} are in the wrong order. Give the lower one first."
        )
    if given[0] <= least:
        raise InputError(
            f"{option('bounds', bounds)} must start above {least:g}, such as at {least + 0.01:g}."
        )
    return given.astype(float)


@pytree
class Evolution:
    """Efron and Petrosian's model. Its rows are in order of the covariate."""

    rows: Triples
    covariate: Array
    transform: Callable[[Any, Any, Any], Any] = static()
    sign: int = static()  # -1 for upper limits, which are lower limits of the negated values

    def parameter(self, searched: Any, xp: ModuleType) -> Any:
        """The parameter at a point of the search, which for k is the point itself."""
        return searched

    searched = parameter

    def at(self, k: ArrayLike) -> Triples:
        """The rows with the evolution for this k removed. An infinite limit stays infinite."""
        if isinstance(self.transform, PowerLaw):
            return _evolved(self, k)
        if is_tracing():
            return self._at(k)
        # A user's function may use NumPy, so it runs on the host and its values are sent each time.
        with in_numpy():
            value, limit = on_host(self)._at(k)[:2]
        return self.rows._replace(value=value, limit=limit)

    def _at(self, k: ArrayLike) -> Triples:
        rows = self.rows
        bounded = xp.isfinite(rows.limit)
        value, limit = (
            self.sign * xp.asarray(self.transform(x, self.covariate, k), float)
            for x in (rows.value, xp.where(bounded, rows.limit, rows.value))
        )
        return rows._replace(value=value, limit=xp.where(bounded, limit, -xp.inf))


@pytree
class Structural:
    """The structural model, on the scale h. The limits of its rows are the entries."""

    rows: Triples
    sign: int = static(default=1)

    def parameter(self, searched: ArrayLike, xp: ModuleType) -> Any:
        """The parameter a at a point of the search, which is log(1 + a)."""
        return xp.expm1(searched)

    def searched(self, a: EitherArray, xp: ModuleType) -> Any:
        """The point of the search for a value of a."""
        return xp.log1p(a)

    def latent(self, a: ArrayLike) -> Array:
        """U = (T + a X) / (1 + a), in a form that rounding cannot lift above X."""
        value, entry = self.rows[:2]
        return xp.where(a == 0, entry, value - (value - entry) / (1 + a))

    def at(self, a: ArrayLike) -> Triples:
        """The rows at this a. The latent entry is both their limit and their covariate."""
        return _by_latent_entry(self, a)


SurveyModel = Evolution | Structural
AnyModel = TypeVar("AnyModel", Evolution, Structural)
_evolved, latent_entries = Stage(Evolution._at), Stage(Structural.latent)


@stage()
def _by_latent_entry(model: Structural, a: ArrayLike) -> Triples:
    latent = model.latent(a)
    (group,) = on_one_axis([latent], None).slots
    order = stable_order(group)
    return Triples(*(take(x, order) for x in model.rows._replace(limit=latent, group=group)))


@stage(4)
def survey_rows(
    value: Array, limit: Array, covariate: Array, count: Array | None, size: int
) -> tuple[Triples, Array]:
    """So many rows, and their covariates, in an order that does not depend on the given one."""

    def ranks(values: Array) -> Array:
        return on_one_axis([with_padding_as(values, count, np.inf)], None).slots[0]

    group, n = ranks(covariate), len(value)
    is_untied = surely(group.max() == n - 1)
    order = inverse_of(group) if is_untied else lexical_order(group, ranks(value), ranks(limit))
    count = resized(xp.ones(n) if count is None else take(count, order), size)
    # The rows that do not count come last, and repeat one on which the transform should work.
    source = take(order, xp.minimum(xp.arange(size), xp.count_nonzero(count) - 1))
    value, limit, group, covariate = (take(x, source) for x in (value, limit, group, covariate))
    return Triples(value, limit, group, count, count < 0), covariate


def with_counts(model: AnyModel, count: ArrayLike) -> AnyModel:
    """The same rows with other counts."""
    return replace(model, rows=model.rows._replace(count=count))  # type: ignore[arg-type]


@stage()
def some_rows(model: AnyModel, chosen: Array) -> AnyModel:
    """Some of the rows that count, by their number among those, each counted once."""
    rows = take(positions_of(model.rows.count > 0, len(model.rows.count)), chosen)
    return with_counts(jax.tree.map(lambda x: take(x, rows), model), xp.ones(len(chosen)))


def sums_at(
    model: SurveyModel, searched: ArrayLike, closed: bool, driver: Driver
) -> ConcordanceSums:
    """The statistic's sums at a point on the search's own scale."""
    rows = model.at(model.parameter(searched, driver.xp))
    return pair_sums(rows, closed, driver)
