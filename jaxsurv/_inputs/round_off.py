"""Times that differ only by round-off, and were meant to tie."""

from collections.abc import Mapping

import numpy as np

from jaxsurv._findings import Code, Findings
from jaxsurv._wording import option

# Round-off shows all over a column, so this many rows are enough to see it.
_SAMPLED = 10_000
# Relative gaps: what arithmetic leaves in float64, even after a subtraction; and what is near.
_ROUND_OFF, _NEAR = 1e-11, 1e-6
_ROUND_OFF_32, _NEAR_32 = 2.5e-7, 1e-4


def widened(values: np.ndarray) -> np.ndarray:
    """Widen 32-bit numbers by their shortest decimals, so that they tie with 64-bit ones."""
    distinct, inverse = np.unique(values.astype(np.float32), return_inverse=True)
    return distinct.astype(str).astype(float)[inverse].reshape(values.shape)


def _gaps(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct finite values, and the relative gaps between them."""
    values = np.unique(np.concatenate([x.ravel() for x in columns]))
    values = values[np.isfinite(values)]
    if len(values) < 3:
        return values, np.zeros(0)
    with np.errstate(all="ignore"):
        scale = np.minimum(np.maximum(-values[:-1], values[1:]), 100 * np.ptp(values))
        return values, np.diff(values) / scale


def _is_single(column: np.ndarray) -> bool:
    """Whether a column could have been stored in 32 bits."""
    top = column.ravel()[:50]
    top = top[np.abs(top) < 1e38]
    return bool((top == top.astype(np.float32)).all() or (top == widened(top)).all())


def slack_between(first: np.ndarray, second: np.ndarray) -> float:
    """The relative gap within which two columns' values are equal; wide if one had only 32 bits."""
    return _ROUND_OFF_32 if _is_single(first) != _is_single(second) else _ROUND_OFF / 10


def round_off_in(columns: list[np.ndarray]) -> float:
    """The relative gap up to which times differ only by round-off; 0 if none do.

    Continuous times can be that close by chance, but are then far more often merely near.
    """
    # Whole runs of rows are taken, since one row's exit is often the next one's entry.
    step = len(columns[0]) // _SAMPLED + 1
    rows = (np.arange(0, len(columns[0]) - 9, 10 * step)[:, None] + np.arange(10)).ravel()
    gaps = _gaps([x if step == 1 else x[rows] for x in columns])[1]
    close, near = (gaps <= _ROUND_OFF).sum(), (gaps <= _NEAR).sum()
    if close and (near == close or close >= max(3, (near - close) / 1000)):
        return _ROUND_OFF
    close, near = (gaps <= _ROUND_OFF_32).sum(), (gaps <= _NEAR_32).sum()
    by_chance = (near - close) * _ROUND_OFF_32 / _NEAR_32
    is_beyond_chance = close >= (2 if near == close else 10 + 5 * by_chance)
    return _ROUND_OFF_32 if is_beyond_chance and any(map(_is_single, columns)) else 0.0


def with_ties_mended(times: Mapping[str, np.ndarray], findings: Findings) -> dict[str, np.ndarray]:
    """The columns, with one value for each run of times that differ only by round-off."""
    tolerance = 0.0 if Code.ROUND_OFF in findings.accepted else round_off_in([*times.values()])
    if not tolerance:
        return dict(times)
    values, gaps = _gaps([*times.values()])
    opens = np.append(True, gaps > tolerance)
    run, first = np.cumsum(opens) - 1, int(opens.argmin())
    # A run takes its value with the fewest digits, so that a curve can be read at a typed time.
    one, tied = values[opens], np.flatnonzero(np.bincount(run)[run] > 1)
    digits = [len(repr(x)) for x in values[tied].tolist()]
    longest_first = tied[np.argsort(digits, kind="stable")[::-1]]
    one[run[longest_first]] = values[longest_first]
    findings.add(
        Code.ROUND_OFF,
        f"Some times in {' and '.join(times)} differ only by round-off, such as "
        f"{float(values[first - 1])!r} and {float(values[first])!r}, and were taken as tied. To "
        f"keep them apart, pass {option('accept', Code.ROUND_OFF.text)}.",
        is_quiet=True,
    )

    def mended(column: np.ndarray) -> np.ndarray:
        places = np.minimum(np.searchsorted(values, column), len(values) - 1)
        return np.where(np.isfinite(column), one[run[places]], column)

    return {name: mended(column) for name, column in times.items()}
