"""Signs that columns, each sound by itself, do not go together."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import SideBySide
from jaxsurv._wording import either

# Round-off shows all over a column, so this many rows are enough to see it.
_SAMPLED = 10_000
# Relative gaps: what arithmetic leaves in float64, even after a subtraction; and what is near.
_ROUND_OFF, _NEAR = 1e-11, 1e-6
_ROUND_OFF_32, _NEAR_32 = 2.5e-7, 1e-4


def _each(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for label, value in given.items():
        yield from ((label, x) for x in (value if isinstance(value, SideBySide) else [value]))


def check_units(times: Mapping[str, Any]) -> None:
    """Refuse columns of astropy or pint that are in different units."""
    found = [
        (label, unit)
        for label, value in _each(times)
        for unit in (getattr(value, name, None) for name in ("unit", "units"))
        if type(unit).__module__.partition(".")[0] in ("astropy", "pint")
    ]
    for label, unit in found[1:]:
        if unit != found[0][1]:
            raise InputError(
                f"{found[0][0]} is in {found[0][1]} but {label} is in {unit}. Convert one, for "
                f"example with .to({str(found[0][1])!r})."
            )


def check_index_order(given: Mapping[str, Any], findings: Findings) -> None:
    """Note pandas objects that have the same labels in different orders."""
    pandas = sys.modules.get("pandas")
    kinds = (pandas.Series, pandas.DataFrame) if pandas else ()
    indexes = [(label, x.index) for label, x in _each(given) if isinstance(x, kinds)]
    for label, index in indexes[1:]:
        first = indexes[0][1]
        if not index.equals(first) and len(index) == len(first) and index.isin(first).all():
            findings.add(
                Code.INDEX_ORDER,
                f"{indexes[0][0]} and {label} have the same pandas labels in different orders. "
                "Rows are matched by position, not by label. To match by label, put the columns in "
                "one data frame; if positions are meant, pass .to_numpy().",
                columns=[indexes[0][0], label],
            )
            return


def check_round_off(times: Mapping[str, np.ndarray], findings: Findings) -> None:
    """Note values that differ only in their last digits, and were probably meant to tie.

    Continuous times can be that close by chance, but are then far more often merely near.
    """
    samples = [x[:: len(x) // _SAMPLED + 1].ravel() for x in times.values()]
    values = np.unique(np.concatenate(samples))
    values = values[np.isfinite(values)]
    if len(values) < 3:
        return
    with np.errstate(all="ignore"):
        scale = np.minimum(np.maximum(-values[:-1], values[1:]), 100 * np.ptp(values))
        gaps = np.diff(values) / scale
        is_single = any((x == x.astype(np.float32)).all() for x in samples)
    close = gaps <= _ROUND_OFF
    near = (gaps <= _NEAR).sum() - close.sum()
    if not close.any() or (near and close.sum() < max(3, near / 1000)):
        close = gaps <= _ROUND_OFF_32
        if not is_single or close.sum() < 2 or (gaps <= _NEAR_32).sum() > close.sum():
            return
    first, spacing = close.argmax(), np.diff(values)
    # A hundred times the round-off: coarse enough to remove it, and finer than any true gap.
    digits = int(np.floor(-np.log10(max(100 * spacing[close].max(), 1e-10 * scale[close].max()))))
    how = either(f", in 64 bits, with np.round(x, {digits})", f" with --round {digits}")
    findings.add(
        Code.ROUND_OFF,
        f"Some times in {' and '.join(times)} differ only by round-off, such as "
        f"{float(values[first])!r} and {float(values[first + 1])!r}. They do not count as tied, "
        "which changes the result. Arithmetic such as entry + duration does that. Round all the "
        f"times{how}.",
        digits=digits,
    )
