"""What every everyday method's sample does: go to the device once, and be checked there.

On an accelerator a *screen* checks a large sample without fetching its rows. It only tells sound
samples from the rest. A sample that it does not pass gets the host's checks, so its errors and
findings are worded in one place, whatever the device.
"""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import backend
from jaxsurv._core.compiled import kernel
from jaxsurv._core.sorting import sort_with_order
from jaxsurv._core.stages import HoldsDeviceArrays, sent
from jaxsurv._core.sums import take
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import EXACT_INTEGERS
from jaxsurv._inputs.checking import MAX_SUBJECTS
from jaxsurv._inputs.columns import MIN_ROWS, Columns
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.round_off import round_off_in
from jaxsurv._inputs.signs import INSPECTED, check_repeats, is_code

# Some faults show in any part of a table. The host looks for those in about one row in a hundred,
# and in a number of rows between these two.
_SKETCHES = (2000, 5000, 10_000, INSPECTED)
# It takes them in runs of neighbours, since the rows of one subject often follow each other.
_RUN = 100
Value = TypeVar("Value")


class Extent(NamedTuple):
    """What one pass shows of a column of numbers."""

    low: Array  # the least finite value
    high: Array
    next_highest: Array
    total: Array
    is_whole: Array
    has_no_number: Array  # NaN, or an infinity that the column may not hold


@kernel()
def _extent(values: Array, n: Array, infinity: Array) -> Extent:
    is_row = (jnp.arange(len(values)) < n).reshape(-1, *(1,) * (values.ndim - 1))
    is_finite = is_row & jnp.isfinite(values)
    high = values.max(where=is_finite, initial=-jnp.inf)
    return Extent(
        low=values.min(where=is_finite, initial=jnp.inf),
        high=high,
        next_highest=values.max(where=is_finite & (values < high), initial=-jnp.inf),
        total=values.sum(where=is_finite),
        is_whole=(values == jnp.floor(values)).all(where=is_finite),
        has_no_number=(is_row & ~is_finite & (values != infinity)).any(),
    )


@kernel(3)
def _sketched_rows(
    columns: dict[str, Array], order: Array, n: Array, size: int
) -> list[dict[str, Array]]:
    starts = jnp.arange(size // _RUN) * (n // (size // _RUN))
    spread = (starts[:, None] + jnp.arange(_RUN)[None]).ravel()
    middle = take(order, (n - size) // 2 + jnp.arange(size))
    return [{name: take(x, rows) for name, x in columns.items()} for rows in (spread, middle)]


@kernel()
def order_of(values: Array, n: Array) -> Array:
    """The first n rows in order of a column, and then the padding."""
    return sort_with_order(jnp.where(jnp.arange(len(values)) < n, values, jnp.inf))[1]


class Sketch(NamedTuple):
    """What the host sees of a sample that has passed the checks which all samples share."""

    extents: dict[str, Extent]
    spread: Columns  # runs of rows from all over the table
    middle: Columns  # the rows around the median of one column

    def has_repeats(self, first: str, second: str, exact: np.ndarray | None) -> bool:
        """Whether ``check_repeats`` finds any among the middle rows."""
        check_repeats(self.middle, first, second, exact)
        return self.middle.findings.has(Code.REPEATED_ROWS)


def is_worth_screening(columns: Columns) -> bool:
    """Whether a sample is large, and needs nothing that is done on the host anyway."""
    if len(columns) <= 2 * INSPECTED or "id" in columns.values:
        return False
    return not any(np.isnan(columns[name]).any() for name in columns.levels)


def sketch(
    columns: Columns,
    on_device: Callable[[str], Array],
    times: Sequence[str],
    others: Sequence[str],
    order: Array,
    is_faulty: ArrayLike = False,
    infinite: Mapping[str, float] | None = None,
) -> Sketch | None:
    """Fetch a few rows of the ``times`` and ``others``, in one wait; None if a check would fail.

    ``order`` sorts the rows by the column in which repeats are looked for. ``is_faulty`` is the
    outcome of the checks that only this kind of sample has.
    """
    n, infinite = len(columns), infinite or {}
    size = max(x for x in _SKETCHES if x <= max(n // 100, _SKETCHES[0]))
    numbers = [x for x, y in columns.values.items() if y.dtype != bool and x not in columns.levels]
    each = {x: _extent(on_device(x), n, infinite.get(x, np.nan)) for x in numbers}
    some = _sketched_rows({x: on_device(x) for x in (*times, *others)}, order, n, size)
    extents, some, is_faulty = jax.device_get((each, some, is_faulty))
    if is_faulty or not all(_is_sound(*x) for x in extents.items()):
        return None
    findings = Findings(accept=Code.REPEATED_ROWS.text)
    spread, middle = (replace(columns, values=x, findings=findings) for x in some)
    return None if round_off_in([spread[x] for x in times]) else Sketch(extents, spread, middle)


def _is_sound(name: str, extent: Extent) -> bool:
    if extent.has_no_number:
        return False
    low, high, next_highest = map(float, extent[:3])
    if name == "case_weights":
        return bool(low > 0 and extent.is_whole and extent.total <= MAX_SUBJECTS)
    if is_code(low) or is_code(high) or max(-low, high) >= EXACT_INTEGERS:
        return False
    is_time = name.startswith("time")
    if not is_time and high - next_highest > next_highest - low > 0:  # a pile, or a code
        return False
    return name != "sampling_weights" or low > 0


@dataclass(frozen=True, eq=False)
class Remembering(HoldsDeviceArrays):
    """Holds what several methods of one report would each compute."""

    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    _locks: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute something of this sample, unless another method has already done so."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._known:
                self._known[key] = compute()
        return self._known[key]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_locks": {}}


@dataclass(frozen=True, eq=False)
class CheckedSample(Remembering):
    """Checked columns. Each kind of data has a subclass, which ranks and summarises them."""

    columns: Columns

    @classmethod
    def screened(
        cls, read: Callable[..., Columns], handling: Handling, **fields: Any
    ) -> Self | None:
        """The sample, if an accelerator finds it sound; else None, and the host must check it."""
        if backend.on_cpu() or handling.missing_values is not None:
            return None
        sample = cls(read(reads_rows=False), **fields)
        return sample if is_worth_screening(sample.columns) and sample._passes_screen() else None

    def _passes_screen(self) -> bool:
        """Whether the rows would pass the host's checks. This is decided on the device."""
        raise NotImplementedError

    def _make_flags(self, *names: str) -> Array | bool:
        """Turn unchecked statuses into booleans, and say whether they held only 0 and 1."""
        values, are_coded = self.columns.values, True
        for name in names:
            if (status := values[name]).dtype != bool:
                values[name] = status == 1
                are_coded &= (values[name] | (status == 0)).all()  # type: ignore[assignment]
        return are_coded

    def _has_small_strata(self) -> bool:
        """Whether some stratum has few rows. If they have counts, it may yet be large enough."""
        columns = self.columns
        return "strata" in columns.values and np.bincount(columns.stratum_numbers).min() < MIN_ROWS

    def on_device(self, name: str) -> Array:
        """A column as a stage takes it. It is sent only once."""
        return self.once(("column", name), lambda: sent(self.columns.values[name]))

    @property
    def counts(self) -> Array | None:
        """How many subjects each row stands for. On a CPU, None means one each."""
        if "case_weights" in self.columns.values:
            return self.on_device("case_weights")
        ones = np.broadcast_to(1.0, len(self.columns))
        return None if backend.on_cpu() else self.once("counts", lambda: sent(ones))

    @property
    def strata(self) -> Array | None:
        """Each row's stratum on the device, numbered in order of label; None without strata."""
        if "strata" not in self.columns.values:
            return None
        return self.once("stratum numbers", lambda: sent(self.columns.stratum_numbers))

    def with_values(self, values: dict[str, np.ndarray]) -> Self:
        """The same rows with other columns. Those that are unchanged are not sent again."""
        other = type(self)(replace(self.columns, values=values))
        for name in values:
            if values[name] is self.columns.values.get(name) and ("column", name) in self._known:
                other._known["column", name] = self._known["column", name]
        return other

    def findings(self, about: str) -> Findings:
        """Start the findings of an estimate with those about the data."""
        return Findings(about, self.columns.findings)
