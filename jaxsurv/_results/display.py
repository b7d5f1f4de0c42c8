"""One description of a result, shown as text, HTML or strict JSON values."""

import dataclasses
import html
import math
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# A flag must stay on one line, to be copied.
_NOTES = textwrap.TextWrapper(96, "  ", "  ", break_on_hyphens=False)


def plain(label: object) -> str:
    """Text with control characters spelled out, so that a label cannot steer a terminal."""
    text = str(label)
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in text)


def number(value: Any, digits: int = 4) -> str:
    """A number for people to read."""
    if isinstance(value, np.ndarray | tuple | list):
        return ", ".join(number(item, digits) for item in value)
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if value is None or math.isnan(value):
        return "undefined"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def pvalue_text(value: float) -> str:
    """A p-value, which is never shown as zero."""
    return "<1e-300" if value < 1e-300 else number(value, 3)


def p_equals(value: float) -> str:
    """A p-value within a sentence."""
    return "p < 1e-300" if value < 1e-300 else f"p = {pvalue_text(value)}"


def z_text(z: float | None) -> str:
    """A z to three decimals, as the papers print it."""
    return "" if z is None else "undefined" if math.isnan(z) else f"{z:.3f}"


def with_interval(value: Any, interval: tuple[Any, Any]) -> str:
    """An estimate and its 95% interval, if it has one."""
    if np.isnan(interval).any():
        return number(value)
    return f"{number(value)} (95% interval {number(interval[0])} to {number(interval[1])})"


def jsonable(value: Any) -> Any:
    """Plain Python values, with None for NaN and infinity."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclasses.dataclass(frozen=True)
class Table:
    """A titled table of strings with notes below. With a header, numbers are set flush right."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str | None] = ()

    def text(self) -> str:
        """For a terminal."""
        rows = [[plain(cell) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [plain(self.title)]
        for first, *rest in rows:
            align = str.rjust if self.header else str.ljust
            cells = [first.ljust(widths[0]), *map(align, rest, widths[1:])]
            lines.append(("  " + "  ".join(cells)).rstrip())
        for note in filter(None, self.notes):
            lines += _NOTES.wrap(plain(note))
        return "\n".join(lines)

    def html(self) -> str:
        """For a notebook."""

        def safe(text: str) -> str:
            # Notebooks typeset whatever stands between dollar signs, unless an element splits it.
            return html.escape(plain(text)).replace("$", "<span>$</span>")

        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{safe(cell)}</{tag}>' for cell in cells)}</tr>"

        head = row(self.header, "th") if self.header else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{safe(note)}</p>" for note in self.notes if note)
        return f"<table><caption>{safe(self.title)}</caption>{head}{body}</table>{notes}"


class Displayed:
    """A dataclass that prints as its ``_table``."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values; what is undefined becomes None."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {f.name: jsonable(getattr(self, f.name)) for f in fields if f.name[0] != "_"}


def rows_used(n: int, n_dropped: int, n_excluded: int = 0, why: str = "") -> tuple[str, str]:
    """The line of a summary that accounts for every row."""
    parts = [f"{n:,}"]
    parts += [f"{n_dropped:,} dropped for missing values"] * (n_dropped > 0)
    parts += [f"{n_excluded:,} {why or 'left on entry, so never at risk'}"] * (n_excluded > 0)
    return "n", "; ".join(parts)


def events_seen(n: int, n_events: int | tuple[int, ...] | None) -> list[tuple[str, str]]:
    """The line of a summary that counts events and censorings: of each member, if several."""
    if n_events is None:
        return []
    counts = (n_events,) if isinstance(n_events, int) else n_events
    return [("events", "; ".join(f"{x:,} ({n - x:,} censored)" for x in counts))]


def why_excluded(start: float | None) -> str:
    """The reason for ``rows_used``, if a start was given."""
    return "" if start is None else f"not at risk from {number(start, 6)} on"


def option_name(option: Any) -> Any:
    """How to record an option that may be a name, a number, a family or a function."""
    if option is None or isinstance(option, str):
        return option
    if hasattr(option, "name") or callable(option):
        return getattr(option, "name", None) or getattr(option, "__name__", "function")
    return float(option)
