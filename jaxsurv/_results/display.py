"""One description of a result, shown as text, HTML or strict JSON values."""

import dataclasses
import html
import inspect
import math
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._findings import Finding
from jaxsurv._json import jsonable

Estimate = TypeVar("Estimate")
# A label, and the text beside it.
Line: TypeAlias = tuple[str, str]
# A flag must stay on one line, to be copied.
_wrap = partial(textwrap.wrap, width=96, initial_indent="  ", break_on_hyphens=False)
_NEVER_AT_RISK = "left on entry, so never at risk"


def plain(label: object) -> str:
    """Text with control characters spelled out, so that a label cannot steer a terminal."""
    text = str(label)
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in text)


def escaped(text: str) -> str:
    """Text for HTML. Notebooks typeset what stands between dollar signs, unless a tag splits it."""
    return html.escape(plain(text)).replace("$", "<span>$</span>")


def number(value: Any, digits: int = 4) -> str:
    """A number for people to read."""
    if isinstance(value, np.ndarray | tuple | list):
        return ", ".join(number(item, digits) for item in value)
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if value is None or math.isnan(value):
        return "undefined"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def to_precision(values: Sequence[float]) -> list[str]:
    """An estimate and the ends of its interval, to two digits of half the interval's width."""
    half = np.ptp(values) / 2 if len(values) else 0.0
    if not half or not 1e-5 < max(map(abs, values)) < 1e12:
        # A trailing zero tells a rounded value from a whole one.
        return [f"{x:#.3g}" if x % 1 and abs(x) < 99.9 else number(x, 3) for x in values]
    decimals = 0 if all(x == round(x) for x in values) else 1 - math.floor(math.log10(half))
    return [f"{x:.{max(decimals, 0)}f}" for x in values]


def pvalue_text(value: float) -> str:
    """A p-value, which is never shown as zero."""
    return "<1e-300" if value < 1e-300 else number(value, 3)


def p_equals(value: float) -> str:
    """A p-value within a sentence."""
    return "p < 1e-300" if value < 1e-300 else f"p = {pvalue_text(value)}"


def chi_square_text(chi_square: float, df: int, pvalue: float) -> str:
    """A whole test in one cell of a table."""
    return f"chi-square {number(chi_square)} on {df} df, p-value {pvalue_text(pvalue)}"


def z_text(z: float | None) -> str:
    """A z to three decimals, as the papers print it."""
    return "" if z is None else "undefined" if math.isnan(z) else f"{z:.3f}"


def with_interval(value: Any, interval: tuple[Any, Any]) -> str:
    """An estimate and its 95% interval, if it has one."""
    if np.isnan(interval).any():
        return number(value)
    return f"{number(value)} (95% interval {number(interval[0])} to {number(interval[1])})"


@dataclasses.dataclass(frozen=True)
class Table:
    """A titled table of strings with notes below. With a header, numbers are set flush right."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str | None] = ()

    def text(self) -> str:
        """The table as text for a terminal."""
        rows = [[plain(cell) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [plain(self.title)]
        for first, *rest in rows:
            align = str.rjust if self.header else str.ljust
            cells = [first.ljust(widths[0]), *map(align, rest, widths[1:])]
            lines.append(("  " + "  ".join(cells)).rstrip())
        for note in filter(None, self.notes):
            hanging = "    " if note.startswith("- ") else "  "
            lines += _wrap(plain(note), subsequent_indent=hanging)
        return "\n".join(lines)

    def html(self) -> str:
        """The table as HTML for a notebook."""

        def row(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{escaped(cell)}</{tag}>' for cell in cells)}</tr>"

        head = row(self.header, "th") if self.header else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{escaped(note)}</p>" for note in self.notes if note)
        if not (head or body):
            return f"<p><b>{escaped(self.title)}</b></p>{notes}"
        return f"<table><caption>{escaped(self.title)}</caption>{head}{body}</table>{notes}"


class Displayed:
    """A dataclass that prints as a summary, and converts to a dictionary.

    A summary has a heading, the lines that account for the sample, the class's own lines, and
    notes. A class whose table has columns of its own overrides ``_table`` instead.
    """

    # Further keys of ``to_dict``, each with the property or the method that gives its value.
    _derived: ClassVar[Mapping[str, str]] = {}

    def _heading(self) -> str:
        raise NotImplementedError

    def _lines(self) -> list[Line]:
        return []

    def _notes(self) -> Sequence[str | None]:
        return []

    def _why_excluded(self) -> str:
        start = getattr(self, "start", None)
        return _NEVER_AT_RISK if start is None else f"not at risk from {number(start, 6)} on"

    def _left_out(self) -> dict[str, int]:
        """The subjects who were not used, by cause."""
        own = vars(self)
        return {
            "dropped for missing values": own.get("n_dropped", 0),
            self._why_excluded(): own.get("n_excluded", 0),
        }

    def _subjects(self) -> str:
        """How many were used, and how many were not."""
        causes = (f"{count:,} {cause}" for cause, count in self._left_out().items() if count)
        return "; ".join([f"{vars(self)['n']:,}", *causes])

    def _sample_lines(self) -> list[Line]:
        """Account for the subjects, the events and the strata, as far as there are such fields."""
        own = vars(self)
        lines = [("n", self._subjects())] if "n" in own else []
        if (events := own.get("n_events")) is not None:
            each = (events,) if isinstance(events, int) else events
            lines.append(("events", "; ".join(f"{x:,} ({own['n'] - x:,} censored)" for x in each)))
        return lines + [("strata", number(x)) for x in [own.get("n_strata", 1)] if x > 1]

    def _table(self) -> Table:
        return Table(self._heading(), self._sample_lines() + self._lines(), notes=self._notes())

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values; what is undefined becomes None."""
        fields = (x.name for x in dataclasses.fields(self))  # type: ignore[arg-type]
        names = {name: name for name in fields if name[0] != "_"} | dict(self._derived)
        values = {key: getattr(self, name) for key, name in names.items()}
        return {key: jsonable(x() if inspect.ismethod(x) else x) for key, x in values.items()}


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Result(Displayed):
    """A result with the doubts about it.

    ``findings`` has each doubt with its code. ``reason`` joins the messages of those that make the
    result undefined or unsound, and ``cautions`` lists the messages of the others.
    """

    findings: tuple[Finding, ...] = ()
    reason: str | None = None
    cautions: tuple[str, ...] = ()

    def _notes(self) -> Sequence[str | None]:
        return [self.reason, *self.cautions]

    def _require(self, estimate: Estimate | None, lack: str) -> Estimate:
        """An estimate that the user asks for, or else an error that says why there is none."""
        if estimate is None:
            raise InputError(f"{lack}. {self.reason}")
        return estimate


def resample_lines(n_resamples: int | None, seed: int | None) -> list[Line]:
    """The line of a summary that says how to reproduce a resampled result, if it is one."""
    return [] if seed is None else [("resamples", f"{n_resamples:,} (seed {seed})")]


def option_name(option: Any) -> Any:
    """How to record an option that may be a name, a number, a family or a function."""
    if option is None or isinstance(option, str):
        return option
    if hasattr(option, "name") or callable(option):
        return getattr(option, "name", None) or getattr(option, "__name__", "function")
    return float(option)
