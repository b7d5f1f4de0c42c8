"""Files of SAS, Stata and SPSS, read by pyreadstat."""

import codecs
import io
import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._files.encodings import note_guess
from jaxsurv._files.labels import with_value_labels
from jaxsurv._files.options import Request
from jaxsurv._files.sheet import Sheet, locate, timestamps, typed_sheet
from jaxsurv._wording import option

READERS = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "Stata": "read_dta",
    "SPSS": "read_sav",
}
_DAY = 86_400.0
# By package: the first day of its calendar, and the seconds in one step for each display format.
# A name of SAS's must match whole, since users name formats of their own.
_SAS = (
    "1960-01-01",
    {
        r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601D[NTXZ]"
        r"|NLDATM[A-Z]*|EURDFDT)[\d.]*$": 1.0,
        r"(?i)(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]"
        r"|WORDDAT[EX]|JULIAN|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|([BE]|IS)8601DA)[\d.]*$": _DAY,
    },
)
# The formats of lengths of time, which are stored in seconds.
_SAS_LENGTHS = r"(?i)(TIME|HHMM|HOUR|MMSS)[\d.]*$"
_LENGTHS = {"SAS": _SAS_LENGTHS, "SAS transport": _SAS_LENGTHS, "SPSS": "[DM]?TIME"}
_CALENDARS = {
    "SAS": _SAS,
    "SAS transport": _SAS,
    # Stata has 52 weeks in every year. Equal weeks, of whole seconds, keep equal differences tied.
    "Stata": ("1960-01-01", {"%-?t[cC]": 1e-3, "%-?t?d": _DAY, "%-?tw": 365.25 * _DAY // 52}),
    "SPSS": ("1582-10-14", {"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": 1.0}),
}
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6, "y": 12}


class _Interruptible(io.BytesIO):
    """A file with Python methods, so that Ctrl-C can stop the compiled reader."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size)


def read(package: str, content: bytes, request: Request) -> Sheet:
    """Dates as their display formats mark them, and value labels with the codes behind them."""
    import pyreadstat

    if package == "SAS transport":
        _check_transport(content)

    def parse(encoding: str | None) -> tuple[Any, Any]:
        reader = getattr(pyreadstat, READERS[package])
        options = dict(encoding=encoding, disable_datetime_conversion=True)
        about = reader(_Interruptible(content), metadataonly=True, **options)[1]
        request.check_size(8 * (about.number_rows or 0) * request.width(about.column_names))
        used = {
            about.column_names[i] for i in locate(about.column_names, request.wanted, 0).values()
        }
        return reader(_Interruptible(content), usecols=list(used), **options)[0], about

    def parsed(encoding: str | None) -> tuple[Any, Any] | None:
        try:
            return parse(encoding)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                return None
            raise

    found = parsed(request.encoding and _for_readstat(request.encoding))
    if found is None and request.encoding is None and (found := parsed("cp1252")):
        note_guess("cp1252", request.findings)
    if found is None:
        raise InputError(
            f"The file's text cannot be read as {request.encoding or 'UTF-8 or cp1252'}. Name its "
            f"encoding with {option('encoding')}, such as cp1250."
        )
    frame, about = found

    def column(position: int) -> np.ndarray:
        name = about.column_names[position]
        values = frame[name].to_numpy()
        if about.readstat_variable_types[name] == "string":
            return values
        dates = _dates(package, about.original_variable_types[name] or "", values.astype(float))
        is_single = about.readstat_variable_types[name] == "float"
        return dates if dates is not None else values.astype(np.float32 if is_single else float)

    coded = typed_sheet(about.column_names, request.wanted, column)
    labelled = {
        name: with_value_labels(coded.columns[name], labels)
        for name, i in locate(coded.header, request.wanted, 0).items()
        if (labels := about.variable_value_labels.get(coded.header[i]))
        and coded.columns[name].dtype.kind != "M"
    }
    return replace(coded, columns=coded.columns | labelled, codes=coded.columns)


def _for_readstat(encoding: str) -> str:
    """The usual name of an encoding. ReadStat does not know all of Python's, such as latin-1."""
    try:
        return codecs.lookup(encoding).name.replace("iso8859", "iso-8859").replace("_", "-")
    except LookupError:
        return encoding


def _check_transport(content: bytes) -> None:
    """Check where a SAS transport file ends, since it has no count of rows."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file holds several data sets. Export the one you need.")
    if len(content) % 80:
        raise InputError("The transport file is cut short or altered. Copy it again, as binary.")


def _dates(package: str, display: str, numbers: np.ndarray) -> np.ndarray | None:
    """A column as dates or lengths of time, or None if its display format is of neither."""
    if package in _LENGTHS and re.match(_LENGTHS[package], display):
        return timestamps(numbers) - np.datetime64(0, "ms")
    if package == "Stata" and (period := re.match("%-?t([mqhy])", display)):
        months = (numbers - 1960 * (period[1] == "y")) * _STATA_MONTHS[period[1]]
        return (np.datetime64("1960-01") + months.astype("m8[M]")).astype("M8[ms]")
    epoch, steps = _CALENDARS[package]
    step = next((seconds for start, seconds in steps.items() if re.match(start, display)), None)
    return None if step is None else timestamps(numbers * step, epoch)
