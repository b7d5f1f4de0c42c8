"""What the user has settled about missing values, and about doubts over the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from jaxsurv._errors import InputError
from jaxsurv._findings import Accept
from jaxsurv._inputs.messages import quoted
from jaxsurv._options import Missing, check_option
from jaxsurv._wording import either, option

# Values that mean missing: in every column, or by the column's name.
MissingValues: TypeAlias = float | str | Sequence[float | str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class Handling:
    """The options ``missing``, ``missing_values`` and ``accept`` of every call."""

    missing: Missing
    missing_values: MissingValues = None
    accept: Accept = ()

    def __post_init__(self) -> None:
        check_option("missing", self.missing, Missing)


def codes_by_column(given: MissingValues, columns: Sequence[str]) -> dict[str, list[Any]]:
    """The values that mean missing in each of the columns that has any."""

    def as_list(values: Any) -> list[Any]:
        is_one = isinstance(values, str) or not hasattr(values, "__iter__")
        return [values] if is_one else list(values)

    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(columns, as_list(given))
    if unknown := [name for name in given if name not in columns]:
        raise InputError(
            f"{option('missing_values')} names {quoted(unknown)}, which this call does not use. "
            f"Its columns are {quoted(columns)}."
        )
    return {name: as_list(values) for name, values in given.items()}


def if_it_is_a_code(column: str, code: float | str) -> str:
    """The advice for a value that may mean missing."""
    value = code if isinstance(code, str) else int(code) if code % 1 == 0 else code
    named = either(
        option("missing_values", {column: value}), option("missing_values", f"{column}={value}")
    )
    return f"If it is one, pass {named}, and {option('missing', 'drop')} to leave those rows out."
