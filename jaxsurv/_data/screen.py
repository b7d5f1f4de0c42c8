"""Check a large sample on an accelerator, without fetching its rows.

The screen only tells sound samples from the rest. A sample that it does not pass gets the host's
checks, so its errors and findings are worded in one place, whatever the device.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import kernel
from jaxsurv._core.sums import take
from jaxsurv._data import signs
from jaxsurv._data.prepared import Sent
from jaxsurv._data.ranks import Ranks
from jaxsurv._data.subjects import follow_in_order, pair_off
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import EXACT_INTEGERS
from jaxsurv._inputs.checking import MAX_SUBJECTS
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.names import is_age
from jaxsurv._inputs.round_off import round_off_in
from jaxsurv._inputs.signs import INSPECTED, check_repeats, is_code

# The host looks for faults that run through a table in about one row in a hundred: in these many.
_SKETCHES = (2000, 5000, 10_000, INSPECTED)
# It takes them in runs of neighbours, since the rows of one subject often follow each other.
_RUN = 100


class _Extent(NamedTuple):
    """What one pass shows of a column of numbers."""

    low: Array  # the least finite value
    high: Array
    next_highest: Array
    total: Array
    is_whole: Array
    has_minus_infinity: Array
    has_no_number: Array  # NaN or plus infinity


@kernel()
def _extent(values: Array, n: Array) -> _Extent:
    is_row = jnp.arange(len(values)) < n
    is_finite = is_row & jnp.isfinite(values)
    high = values.max(where=is_finite, initial=-jnp.inf)
    return _Extent(
        low=values.min(where=is_finite, initial=jnp.inf),
        high=high,
        next_highest=values.max(where=is_finite & (values < high), initial=-jnp.inf),
        total=values.sum(where=is_finite),
        is_whole=(values == jnp.floor(values)).all(where=is_finite),
        has_minus_infinity=(values == -jnp.inf).any(),
        has_no_number=(is_row & ~(values < jnp.inf)).any(),
    )


class _Sketch(NamedTuple):
    """What the rows show together, and a few of them."""

    is_faulty: Array
    look_split: Array
    spread: tuple[Array, ...]  # the entries, exits and statuses of runs from all over the table
    middle: tuple[Array, ...]  # the same of the rows around the median exit


@kernel(3)
def _sketch(sent: Sent, ranks: Ranks, n: Array, size: int) -> _Sketch:
    entry, time, event, _ = sent
    starts = jnp.arange(size // _RUN) * (n // (size // _RUN))
    spread = (starts[:, None] + jnp.arange(_RUN)[None]).ravel()
    middle = take(ranks.by_exit, (n - size) // 2 + jnp.arange(size))
    low, high = take(time, take(ranks.by_exit, (n + jnp.array([-INSPECTED, INSPECTED])) // 2))
    return _Sketch(
        is_faulty=(time < entry).any() | ~event.any(),
        look_split=pair_off(ranks, ~event & (time > entry), low, high),
        spread=tuple(take(x, spread) for x in sent[:3]),
        middle=tuple(take(x, middle) for x in sent[:3]),
    )


def is_worth_screening(columns: Columns) -> bool:
    """Whether a sample is large, and needs nothing that is done on the host anyway."""
    if len(columns) <= 2 * INSPECTED or "id" in columns.values:
        return False
    return not any(np.isnan(columns[name]).any() for name in columns.levels)


def passes(columns: Columns, numbers: Mapping[str, Array], sent: Sent, ranks: Ranks) -> bool:
    """Whether the host's checks would find nothing. ``numbers`` has its columns on the device."""
    n = len(columns)
    size = max(x for x in _SKETCHES if x <= max(n // 100, _SKETCHES[0]))
    launched = [_extent(x, n) for x in numbers.values()], _sketch(sent, ranks, n, size)
    each, sketch = jax.device_get(launched)
    extents = dict(zip(numbers, each, strict=True))
    return (
        not (sketch.is_faulty or sketch.look_split)
        and all(_is_sound(*x) for x in extents.items())
        and not _may_be_on_two_clocks(columns, extents)
        and not _has_signs(columns, sketch)
    )


def _is_sound(name: str, extent: _Extent) -> bool:
    if extent.has_no_number or (extent.has_minus_infinity and name != "entry"):
        return False
    low, high, next_highest = map(float, extent[:3])
    if name == "case_weights":
        return bool(low > 0 and extent.is_whole and extent.total <= MAX_SUBJECTS)
    if is_code(low) or is_code(high) or max(-low, high) >= EXACT_INTEGERS:
        return False
    if name != "time" and high - next_highest > next_highest - low > 0:  # a pile, or a code
        return False
    return name != "sampling_weights" or low > 0


def _may_be_on_two_clocks(columns: Columns, extents: Mapping[str, _Extent]) -> bool:
    is_years = extents["entry"].high <= signs.OLDEST_ENTRY
    outlives = is_years and extents["time"].high > signs.OLDEST_EXIT
    return bool(outlives) and is_age(columns.names.get("entry", ""))


def _has_signs(columns: Columns, sketch: _Sketch) -> bool:
    findings = Findings(accept=Code.REPEATED_ROWS.text)

    def some(rows: tuple[Any, ...]) -> Columns:
        values = dict(zip(("entry", "time", "event"), rows, strict=True))
        return replace(columns, values=values, findings=findings)

    spread, middle = some(sketch.spread), some(sketch.middle)
    check_repeats(middle, "time", "entry", middle["event"])
    return (
        bool([*findings] or round_off_in([spread["entry"], spread["time"]]))
        or signs.has_whole_entries_only(spread)
        or follow_in_order(*spread.values.values())
    )
