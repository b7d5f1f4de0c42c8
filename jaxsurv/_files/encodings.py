"""Tell the encoding of a text file."""

import codecs

from jaxsurv._errors import InputError
from jaxsurv._files.request import Request
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.names import folded
from jaxsurv._wording import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]


def as_utf8(raw: bytes, request: Request) -> bytes:
    """The file's text. Among legacy code pages, one that spells the wanted names is taken."""
    if request.encoding is None and raw.isascii() and b"\0" not in raw[:4096]:
        return raw
    return _decode(raw, request).encode()


def _decode(raw: bytes, request: Request) -> str:
    encoding, expected = request.encoding, [*request.wanted, *request.labels]
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if marked is None and head.count(0) > len(head) / 8:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise InputError(
            f"{option('encoding', encoding)} is unknown. Try utf-8 or cp1252."
        ) from error
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        # Legacy text is almost never valid UTF-8 by chance, so mostly valid text is damaged UTF-8.
        lenient = raw[:1_000_000].decode("utf-8", errors="replace")
        damaged = 2 * lenient.count("\ufffd") < sum(not c.isascii() for c in lenient)
        if encoding or marked or damaged:
            raise InputError(
                f"Line {line} is not valid {encoding or marked or 'UTF-8'} text. "
                f"Name the file's encoding with {option('encoding')}, or save it again as UTF-8."
            ) from error
    special = [folded(word) for word in expected if not word.isascii()]

    def fit(page: str) -> tuple[int, bool]:
        sample = raw[:1_000_000].decode(page, errors="replace")
        return sum(word in folded(sample) for word in special), "\ufffd" not in sample

    page = max(_CODE_PAGES, key=fit)
    note_guess(page, request.findings, f" (see line {line})")
    # Undecodable bytes stay distinct, so that two labels never merge.
    return raw.decode(page, errors="backslashreplace")


def note_guess(encoding: str, findings: Findings, where: str = "") -> None:
    """Say that a file was read in an encoding that nobody named."""
    findings.add(
        Code.ENCODING_GUESSED,
        f"The file is not UTF-8{where}, so it was read as {encoding}. If labels look wrong, name "
        f"the encoding with {option('encoding')}.",
        encoding=encoding,
    )
