"""Labels that differ only in case or spacing, such as "male" and "Male"."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.messages import quoted
from jaxsurv._wording import option

# In a genotype, such as Aa or AaBB, the case is the meaning.
_GENOTYPE = re.compile(r"(?:([a-z])[/|]?\1 ?)+")


def folded(text: object) -> str:
    """Text without regard to case, padding or the spelling of its accents."""
    visible = unicodedata.normalize("NFKC", str(text)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(visible.casefold().split())


def one_spelling(
    labels: Sequence[Any], codes: np.ndarray, shown: str, findings: Findings
) -> np.ndarray | None:
    """For each label, the position of its commonest spelling; None if all stay as they are.

    ``codes`` has each row's position among the labels, and is negative or NaN for none.
    """
    alike: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        if isinstance(label, str):
            alike.setdefault(folded(label), []).append(position)
    groups = [x for key, x in alike.items() if key and x[1:] and not _GENOTYPE.fullmatch(key)]
    if not groups or Code.SIMILAR_LABELS in findings.accepted:
        return None
    rows, kept = np.bincount(codes[codes >= 0].astype(int), minlength=len(labels)), []
    merged = np.arange(len(labels))
    for group in groups:
        merged[group] = commonest = max(group, key=lambda k: (rows[k], labels[k]))
        kept.append(labels[commonest])
    findings.add(
        Code.SIMILAR_LABELS,
        f"In {shown}, spellings of {quoted(kept)} that differ only in case or spacing were taken "
        f"as one label. To keep them apart, pass {option('accept', Code.SIMILAR_LABELS.text)}.",
        labels=kept,
    )
    return merged
