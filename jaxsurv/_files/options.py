"""The options of the reader, which every report takes too, and what they ask of one file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, TypedDict

from jaxsurv._errors import InputError
from jaxsurv._files.sheet import header_score
from jaxsurv._findings import Accept, Findings
from jaxsurv._inputs.messages import listed
from jaxsurv._inputs.missing import MissingValues
from jaxsurv._inputs.names import folded
from jaxsurv._options import MAX_FILE_MB, MAX_LINE_MB, DateOrder, DecimalMark, Unit, check_option
from jaxsurv._wording import option


@dataclass(frozen=True)
class Request:
    """The columns, the limits, and what is settled where a file could be read in several ways."""

    wanted: Sequence[str]  # none stands for all
    numeric: Sequence[str] = ()  # those of them that should hold numbers or dates
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    max_size: float = MAX_FILE_MB
    max_line: float = MAX_LINE_MB
    findings: Findings = field(default_factory=Findings)  # gets the doubts about the file

    def check_size(self, size: float, what: str = "The file's content") -> None:
        """Refuse a size in bytes that is over the limit."""
        if size > self.max_size * 1e6:
            raise InputError(
                f"{what} is over the limit of {self.max_size:,g} MB. Keep only the rows and "
                f"columns that you need, or raise the limit with {option('max_size')} (in MB; inf "
                "for none)."
            )

    def width(self, header: Sequence[object]) -> int:
        """How many of a table's columns will be read."""
        return len(self.wanted or header)

    def admits(self, table: str) -> bool:
        """Whether a table of this name may be the one to read."""
        return self.sheet is None or folded(self.sheet) == folded(table)

    def choose(self, headers: Mapping[str, Sequence[object]]) -> str:
        """Among a file's tables, the one that was named, or the only one that has the columns."""
        if not headers:
            raise InputError("The file holds no table.")
        scores = {x: header_score(headers[x], self.wanted) for x in headers if self.admits(x)}
        complete = [name for name, score in scores.items() if score[0] == len(self.wanted)]
        if not scores or len(complete) > 1:
            names = ", ".join(map(repr, complete or headers))
            raise InputError(f"Choose a sheet or table with {option('sheet')}: {names}.")
        return max(scores, key=scores.__getitem__)


class Reading(TypedDict, total=False):
    """The keywords of ``ReadOptions``, as a type."""

    event_value: str | float | Sequence[str | float] | None
    origin: str | None
    unit: Unit | None
    serial_days: bool
    round: int | None
    date_order: DateOrder | None
    decimal: DecimalMark | None
    delimiter: str | None
    encoding: str | None
    sheet: str | None
    max_size: float
    max_line: float
    missing_values: MissingValues
    accept: Accept


@dataclass(frozen=True)
class ReadOptions:
    """The reader's options, each of which ``jaxsurv.read`` describes."""

    event_value: Any = None
    origin: str | None = None
    unit: Unit | None = None
    serial_days: bool = False
    round: int | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    max_size: float = MAX_FILE_MB
    max_line: float = MAX_LINE_MB
    missing_values: MissingValues = None
    accept: Accept = ()

    @classmethod
    def of(cls, given: Reading) -> "ReadOptions":
        """Check the keywords that a report did not know itself."""
        if unknown := given.keys() - {field.name for field in fields(cls)}:
            raise TypeError(f"Unexpected keyword argument: {listed(sorted(unknown))}.")
        return cls(**given)

    def __post_init__(self) -> None:
        check_option("unit", self.unit, Unit | None)
        check_option("date_order", self.date_order, DateOrder | None)
        check_option("decimal", self.decimal, DecimalMark | None)
        if not (
            self.round is None or (isinstance(self.round, Integral) and abs(self.round) <= 100)
        ):
            raise InputError(
                f"{option('round', self.round)} must be a number of decimals, such as 6."
            )
        if self._separator is not None and (
            len(self._separator) != 1 or self._separator in '"\r\n'
        ):
            raise InputError(
                f"{option('delimiter', self.delimiter)} must be one character, or tab."
            )
        for name in ("max_size", "max_line"):
            if not (isinstance(limit := getattr(self, name), Real) and float(limit) > 0):
                raise InputError(f"{option(name, limit)} must be a positive number of MB, or inf.")

    @property
    def _separator(self) -> str | None:
        return "\t" if self.delimiter in ("tab", "\\t") else self.delimiter

    @property
    def mark(self) -> str | None:
        """The decimal mark itself."""
        return {"point": ".", "comma": ",", None: None}[self.decimal]

    @property
    def event_values(self) -> list[str]:
        """The values that mean an event, as the text that a file would hold."""
        is_one = isinstance(self.event_value, str) or not hasattr(self.event_value, "__iter__")
        return [
            str(x) for x in ([self.event_value] if is_one else self.event_value) if x is not None
        ]

    def request(self, wanted: Sequence[str], numeric: Sequence[str]) -> Request:
        """The request for a file's columns, of which some should hold numbers or dates."""
        settled = (self.encoding, self._separator, self.mark, self.sheet)
        limits, findings = (self.max_size, self.max_line), Findings(accept=self.accept)
        return Request(wanted, numeric, *settled, *limits, findings)

    def require_no_file(self) -> None:
        """Refuse what would be ignored for a table in memory."""
        for name in ("encoding", "delimiter", "sheet", "max_size", "max_line"):
            if getattr(self, name) != getattr(ReadOptions, name):
                raise InputError(f"{option(name)} applies only to a file. Leave it out.")
