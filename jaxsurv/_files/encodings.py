"""Tell the encoding of a text file."""

import codecs
from collections.abc import Sequence

from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._files.sheet import folded
from jaxsurv._runtime import warn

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


def as_utf8(raw: bytes, encoding: str | None, expected: Sequence[str]) -> bytes:
    """The file's text. Among legacy code pages, the one that spells ``expected`` is taken."""
    if encoding is None and raw.isascii() and b"\0" not in raw[:4096]:
        return raw
    return _decode(raw, encoding, expected).encode()


def _decode(raw: bytes, encoding: str | None, expected: Sequence[str]) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if marked is None and head.count(0) > len(head) / 8:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from error
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        # Legacy text is almost never valid UTF-8 by chance, so mostly valid text is damaged UTF-8.
        lenient = raw[:1_000_000].decode("utf-8", errors="replace")
        damaged = 2 * lenient.count("\ufffd") < sum(not c.isascii() for c in lenient)
        if encoding or marked or damaged:
            raise InputError(
                f"Line {line} is not valid {encoding or marked or 'UTF-8'} text. "
                "Name the file's encoding with --encoding, or save it again as UTF-8."
            ) from error
    special = [folded(word) for word in expected if not word.isascii()]

    def fit(page: str) -> tuple[int, bool]:
        sample = raw[:1_000_000].decode(page, errors="replace")
        return sum(word in folded(sample) for word in special), "\ufffd" not in sample

    page = max(_CODE_PAGES, key=fit)
    warn(
        f"The file is not UTF-8 (see line {line}), so it was read as {page}. If labels look wrong, "
        "name the encoding with --encoding.",
        JaxsurvWarning,
    )
    # Undecodable bytes stay distinct, so that two labels never merge.
    return raw.decode(page, errors="backslashreplace")
