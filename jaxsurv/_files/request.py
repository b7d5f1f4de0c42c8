"""What the user asks of a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxsurv._errors import InputError
from jaxsurv._files.sheet import header_score
from jaxsurv._findings import Findings
from jaxsurv._inputs.names import folded
from jaxsurv._options import MAX_FILE_MB, MAX_LINE_MB
from jaxsurv._wording import option


@dataclass(frozen=True)
class Request:
    """The columns, the limits, and what is settled where a file could be read in several ways."""

    wanted: Sequence[str]  # none stands for all
    numeric: Sequence[str] = ()  # those of them that should hold numbers or dates
    labels: Sequence[str] = ()  # values expected in the file, which help to tell its encoding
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
