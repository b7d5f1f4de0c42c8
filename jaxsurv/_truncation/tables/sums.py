"""The one interface to the sums over a sample's tables, whatever the plan and the layer."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import backend, host
from jaxsurv._core.compiled import kernel
from jaxsurv._core.drivers import Driver
from jaxsurv._data.ranks import Rows
from jaxsurv._truncation.deletions import Floor, Sample, by_region, prepare
from jaxsurv._truncation.tables.dense import Bands
from jaxsurv._truncation.tables.events import Events, size_counts
from jaxsurv._truncation.tables.terms import Terms


class Recipe(Protocol):
    """What a part is made from."""

    def on(self, rows: Rows) -> "Part":
        """The part, for rows with these counts."""
        ...


class Part(Recipe, Protocol):
    """Some of a sample's tables."""

    def by_exit(self, rows: Rows, terms: Terms, size: Array) -> Array:
        """The sum over each exit slot's tables."""
        ...

    def with_deletions(self, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
        """``by_exit``, and what deleting a subject of each row changes in its own tables."""
        ...


class Plan(NamedTuple):
    """A main part and the rest, with the work of a pass over each."""

    main: Recipe
    rest: Sequence[Part] = ()
    work: Sequence[float] = (0.0, 0.0)
    # Whether a row lighter than one subject is deleted whole, and its effect scaled up.
    light_rows: bool = False
    # About how many events there are; the more, the less one subject moves an estimate.
    events: float = 0.0
    uncensored: bool = False  # known to be
    largest: int = 0  # a bound on whole risk sets, if they are few enough to tabulate

    @property
    def cost(self) -> float:
        """The work of one pass."""
        return sum(self.work)


@kernel()
def _set_up(recipe: Recipe, rows: Rows, floor: Floor) -> tuple[Sample, Part]:
    return prepare(rows, floor), recipe.on(rows)


@kernel()
def _part_on(recipe: Recipe, rows: Rows) -> Part:
    return recipe.on(rows)


@kernel()
def _without(sample: Sample, main: Part, row: Array, whole_row: Array) -> tuple[Sample, Part]:
    fewer = sample.without(row, whole_row)
    return fewer, main.on(fewer.rows)


@kernel()
def by_exit(part: Part, rows: Rows, terms: Terms, size: Array) -> Array:
    """``Part.by_exit``, compiled."""
    return part.by_exit(rows, terms, size)


@kernel()
def with_deletions(part: Part, rows: Rows, terms: Terms, size: Array) -> tuple[Array, Array]:
    """``Part.with_deletions``, compiled."""
    return part.with_deletions(rows, terms, size)


@dataclass(frozen=True)
class TableSums:
    """A sample and the parts of its tables."""

    sample: Sample
    main: Part
    plan: Plan
    driver: Driver

    @classmethod
    def of(cls, rows: Rows, floor: Floor, plan: Plan, driver: Driver) -> "TableSums":
        """Count a sample."""
        rows = jax.device_put(rows) if isinstance(rows.count, np.ndarray) else rows
        if driver.on_host_cpu and len(rows.count) > host.SMALL:
            halves: Any = partial(prepare, rows, floor), partial(_part_on, plan.main, rows)
            sample, main = host.in_threads(operator.call, halves)
            return cls(sample, main, plan, driver)
        # The floor is passed as a number, and "no floor" or "no censoring curve" as 0 or infinity.
        # So all the choices share one compiled kernel.
        if floor == () or (floor is None and isinstance(plan.main, Bands)):
            floor = (np.inf if floor is None else 0.0, 0.0)
        return cls(*_set_up(plan.main, rows, floor), plan, driver)

    def add(self, summand: Callable[..., Any], *arguments: Any) -> Any:
        """The sum of the kernel ``summand(part, *arguments)`` over the parts."""
        parts = [self.main, *self.plan.rest]
        work = self.plan.work[: len(parts)]
        return self.driver.add(lambda part: summand(part, *arguments), parts, work)

    def add_rest(self, summand: Callable[..., Any], *arguments: Any) -> Any:
        """As ``add``, for a caller that takes the main part into a kernel of its own."""
        rest, work = self.plan.rest, self.plan.work[1:]
        return self.driver.add(lambda x: summand(x, *arguments), rest, work) if rest else None

    def after(self, rest: Any) -> "TableSums":
        """The same sums, set up only once ``add_rest`` has given its result.

        A twin is one program, and an accelerator would otherwise hold the main part all along.
        """
        if not self.driver.traces or rest is None or backend.on_cpu():
            return self
        # What is left to add exists only for whole counts, which have no derivative to lose.
        rows, _ = lax.optimization_barrier(lax.stop_gradient((self.sample.rows, rest)))
        # Without a floor the rest needed no risk sets, so counting those can wait too.
        sample = prepare(rows, None) if self.sample.floor is None else self.sample
        return replace(self, sample=sample, main=_part_on(self.plan.main, rows))

    def total(self, terms: Terms) -> Any:
        """The sum over all the tables."""
        return self.add(by_exit, self.sample.rows, terms, self.sample.size).sum()

    def deleted(self, outside: Terms, during: Terms, size_free: bool = False) -> Array:
        """Every delete-one sample's sum by region, (3, rows); if ``size_free``, in one region."""
        rows, sizes = self.sample.rows, self.sample.deleted
        inside, change = self.add(with_deletions, rows, during, sizes.during)
        if size_free:
            return (inside.sum() + change)[None]
        return by_region(rows, self.add(by_exit, rows, outside, sizes.outside), inside, change)

    def without(self, row: ArrayLike) -> "TableSums":
        """The sample less one subject of a row."""
        sample, main = _without(self.sample, self.main, row, self.plan.light_rows)
        return replace(self, sample=sample, main=main)

    def by_size(self) -> "TableSums | None":
        """A far cheaper way to a large sample's totals of size-free terms, less the ``rest``."""
        main, rows = self.main, self.sample.rows
        if not isinstance(main, Events) or len(rows.count) <= host.SMALL or not self.plan.largest:
            return None
        counted: Any = size_counts(rows, main, self.plan.largest)
        return replace(self, main=counted, plan=self.plan._replace(rest=()))

    def frozen(self) -> "TableSums":
        """The same sums, with no derivative in the counts."""
        if not self.driver.differentiable:
            return self
        sample, main = lax.stop_gradient((self.sample, self.main))
        return replace(self, sample=sample, main=main, driver=Driver())


def by_count(
    share: Callable[[Part, Sample], Array], part: Part, sample: Sample
) -> tuple[Array, Array]:
    """One part's share of some sums, and its derivatives in the counts; for a ``smooth`` plan."""

    def weighted(count: Array) -> tuple[Array, Array]:
        reweighted = sample.with_counts(count)
        return (share(part.on(reweighted.rows), reweighted),) * 2

    return jax.jacrev(weighted, has_aux=True)(sample.rows.count)[::-1]
