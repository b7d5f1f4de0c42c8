"""Signs that columns, each sound by itself, do not go together."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arrays import SideBySide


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
    """Refuse pandas objects that have the same labels in different orders."""
    pandas = sys.modules.get("pandas")
    kinds = (pandas.Series, pandas.DataFrame) if pandas else ()
    indexes = [(label, x.index) for label, x in _each(given) if isinstance(x, kinds)]
    for label, index in indexes[1:]:
        first = indexes[0][1]
        if not index.equals(first) and len(index) == len(first) and index.isin(first).all():
            findings.refuse(
                Code.INDEX_ORDER,
                f"{indexes[0][0]} and {label} have the same pandas labels in different orders. "
                "Rows are matched by position, not by label. To match by label, put the columns in "
                "one data frame; if positions are meant, pass .to_numpy().",
                columns=[indexes[0][0], label],
            )
            return
