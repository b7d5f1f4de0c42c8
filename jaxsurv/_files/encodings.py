"""Tell the encoding of a text file."""

import codecs
import re

from jaxsurv._errors import InputError
from jaxsurv._files.options import Request
from jaxsurv._findings import Code, Findings
from jaxsurv._wording import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What Windows and its spreadsheets save.
_LEGACY = [f"cp{n}" for n in (*range(1250, 1258), 932, 949)] + ["gb18030", "big5"]
_NOT_ASCII = re.compile(rb'[A-Za-z]{0,20}[\x80-\xff][^\r\n\t,;"]*')


def as_utf8(raw: bytes, request: Request) -> bytes:
    """The file's text: as UTF-8, by its byte-order mark, or else as chardet finds it."""
    has_nuls = raw.count(0, 0, 4096) > min(len(raw), 4096) / 8
    if request.encoding is None and raw.isascii() and not has_nuls:
        return raw
    encoding = request.encoding or next((x for mark, x in _MARKS if raw.startswith(mark)), None)
    if encoding is None and has_nuls:
        encoding = _detected(raw[:4096], ["utf-16-le", "utf-16-be"])
    try:
        return raw.decode(encoding or "utf-8").encode()
    except LookupError as error:
        raise InputError(
            f"{option('encoding', encoding)} is unknown. Try utf-8 or cp1252."
        ) from error
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = raw[:start].count(b"\n") + 1
        # Legacy text is almost never valid UTF-8 by chance, so mostly valid text is damaged UTF-8.
        lenient = raw[:1_000_000].decode("utf-8", errors="replace")
        if encoding or 2 * lenient.count("\ufffd") < sum(not c.isascii() for c in lenient):
            raise InputError(
                f"Line {line} is not valid {encoding or 'UTF-8'} text. "
                f"Name the file's encoding with {option('encoding')}, or save it again as UTF-8."
            ) from error
    # A table is mostly digits, which would drown the few words that show its encoding.
    words = dict.fromkeys(_NOT_ASCII.findall(raw, max(start - 20, 0), start + 1_000_000))
    encoding = _detected(b" ".join(words), _LEGACY)
    note_guess(encoding, request.findings, f" (see line {line})")
    # Undecodable bytes stay distinct, so that two labels never merge.
    return raw.decode(encoding, errors="backslashreplace").encode()


def _detected(sample: bytes, among: list[str]) -> str:
    import chardet

    first = "cp1252" if "cp1252" in among else among[0]
    found = chardet.detect(sample, include_encodings=among, no_match_encoding=first)["encoding"]
    return codecs.lookup(found or first).name


def note_guess(encoding: str, findings: Findings, where: str = "") -> None:
    """Say that a file was read in an encoding that nobody named."""
    findings.add(
        Code.ENCODING_GUESSED,
        f"The file is not UTF-8{where}, so it was read as {encoding}. If labels look wrong, name "
        f"the encoding with {option('encoding')}.",
        encoding=encoding,
    )
