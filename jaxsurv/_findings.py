"""Doubts about a result, each with a code that programs can rely on."""

import enum
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from jaxsurv._errors import (
    BoundaryWarning,
    CensoringWarning,
    DegenerateWarning,
    DoubtError,
    FitWarning,
    InputError,
    JaxsurvWarning,
)
from jaxsurv._json import jsonable
from jaxsurv._wording import option

THE_DATA = "the data"


class Code(enum.Enum):
    """Every kind of finding, with the class of its warning. A released code never changes.

    The manual's page on findings says what each one means.
    """

    # How a file was read.
    ENCODING_GUESSED = "encoding_guessed", JaxsurvWarning
    LINES_SKIPPED = "lines_skipped", JaxsurvWarning
    EXTRA_CELL = "extra_cell", JaxsurvWarning
    UNITS_UNCHECKED = "units_unchecked", JaxsurvWarning
    KEPT_AS_TEXT = "kept_as_text", JaxsurvWarning
    SWAPPED_DATES = "swapped_dates", JaxsurvWarning
    MONTHLY_DATES = "monthly_dates", JaxsurvWarning
    SIMILAR_LABELS = "similar_labels", JaxsurvWarning
    SEVERAL_CENSORINGS = "several_censorings", JaxsurvWarning
    COMPETING_OUTCOMES = "competing_outcomes", JaxsurvWarning
    AFTER_STUDY_END = "after_study_end", JaxsurvWarning
    # Data that may not mean what the call takes them to mean.
    STATUS_NAMED_CENSORED = "status_named_censored", JaxsurvWarning
    UNUSED_STATUS = "unused_status", JaxsurvWarning
    UNUSED_COUNT = "unused_count", JaxsurvWarning
    INDEX_ORDER = "index_order", JaxsurvWarning
    SUSPECTED_CODE = "suspected_code", JaxsurvWarning
    PILED_ENTRIES = "piled_entries", JaxsurvWarning
    DROPPED_BY_STATUS = "dropped_by_status", JaxsurvWarning
    MIXED_UNITS = "mixed_units", JaxsurvWarning
    ROUND_OFF = "round_off", JaxsurvWarning
    SPLIT_ROWS = "split_rows", JaxsurvWarning
    REPEATED_ROWS = "repeated_rows", JaxsurvWarning
    MEMBERS_ORDERED = "members_ordered", JaxsurvWarning
    NEGATIVE_TIMES = "negative_times", JaxsurvWarning
    NO_CENSORING_CODE = "no_censoring_code", JaxsurvWarning
    CUMULATIVE_COUNTS = "cumulative_counts", JaxsurvWarning
    STATUS_COUNTS = "status_counts", None
    ROWS_DROPPED = "rows_dropped", None
    # Assumptions about rounding and censoring.
    MIXED_PRECISION = "mixed_precision", BoundaryWarning
    BOUNDARY_MATTERS = "boundary_matters", BoundaryWarning
    TIED_CENSORING_MATTERS = "tied_censoring_matters", BoundaryWarning
    TOO_COARSE = "too_coarse", BoundaryWarning
    HEAVY_TIES = "heavy_ties", BoundaryWarning
    CENSORING_RELATED = "censoring_related", CensoringWarning
    CENSORED_BEFORE_START = "censored_before_start", CensoringWarning
    # Too little information.
    NO_PAIRS = "no_pairs", DegenerateWarning
    NO_VARIANCE = "no_variance", DegenerateWarning
    NO_PERMUTATION = "no_permutation", DegenerateWarning
    GAPS = "gaps", DegenerateWarning
    THIN_START = "thin_start", DegenerateWarning
    OUTLYING_TIMES = "outlying_times", DegenerateWarning
    THIN_EDGE = "thin_edge", DegenerateWarning
    RISK_SET_EMPTIES = "risk_set_empties", DegenerateWarning
    UNEVEN_WEIGHTS = "uneven_weights", DegenerateWarning
    TINY_INCLUSION = "tiny_inclusion", DegenerateWarning
    INCLUSION_ABOVE_ONE = "inclusion_above_one", DegenerateWarning
    FEW_EVENTS = "few_events", DegenerateWarning
    SMALL_STRATA = "small_strata", DegenerateWarning
    CASE_COHORT = "case_cohort", None
    FEW_CLUSTERS = "few_clusters", DegenerateWarning
    FEWER_TERMS = "fewer_terms", DegenerateWarning
    COVARIATE_LEFT_OUT = "covariate_left_out", DegenerateWarning
    INFINITE_RATIO = "infinite_ratio", DegenerateWarning
    FAILED_REPLICATES = "failed_replicates", DegenerateWarning
    ROUGH_INTERVAL = "rough_interval", None
    # Fits.
    NO_SOLUTION = "no_solution", FitWarning
    SEVERAL_ROOTS = "several_roots", FitWarning
    NOT_IDENTIFIED = "not_identified", FitWarning
    AT_EDGE = "at_edge", FitWarning
    OPEN_INTERVAL = "open_interval", FitWarning
    POOR_FIT = "poor_fit", FitWarning
    ENTRY_RELATED = "entry_related", FitWarning
    SPELL_AFTER_ENTRY = "spell_after_entry", FitWarning
    NOT_PROPORTIONAL = "not_proportional", FitWarning
    EXTRAPOLATED = "extrapolated", FitWarning
    NO_PLATEAU = "no_plateau", FitWarning
    LIMIT_TOO_FAINT = "limit_too_faint", FitWarning
    OUTSIDE_RANGE = "outside_range", FitWarning
    # The call itself.
    UNUSED_OPTION = "unused_option", JaxsurvWarning
    NOT_COMPUTED = "not_computed", None
    NOT_SAVED = "not_saved", JaxsurvWarning
    PARTLY_CHECKED = "partly_checked", JaxsurvWarning

    def __init__(self, text: str, warning: type[Warning] | None) -> None:
        self.text, self.warning = text, warning


# A fault in the data, and the findings that are only its symptoms and would blame something else.
_SYMPTOMS = {Code.PILED_ENTRIES: (Code.UNEVEN_WEIGHTS, Code.TINY_INCLUSION)}


# The doubts for which a call refuses, or mends the data, unless the user accepts them.
_ACCEPTABLE = (
    *(Code.STATUS_NAMED_CENSORED, Code.UNUSED_STATUS, Code.UNUSED_COUNT, Code.INDEX_ORDER),
    *(Code.SUSPECTED_CODE, Code.NEGATIVE_TIMES, Code.SWAPPED_DATES, Code.MIXED_UNITS),
    *(Code.SPLIT_ROWS, Code.REPEATED_ROWS, Code.PILED_ENTRIES, Code.MIXED_PRECISION),
    *(Code.MEMBERS_ORDERED, Code.SMALL_STRATA, Code.CENSORING_RELATED, Code.TOO_COARSE),
    *(Code.NOT_IDENTIFIED, Code.ENTRY_RELATED),
    *(Code.SIMILAR_LABELS, Code.ROUND_OFF, Code.THIN_START),
)
# The data may not be what they seem; there is no answer; the answer may be biased. Any other doubt
# is about precision, or about a part of the result.
_GRAVEST = (
    (Code.DROPPED_BY_STATUS, Code.CUMULATIVE_COUNTS, Code.SWAPPED_DATES, Code.PILED_ENTRIES),
    (Code.NO_PAIRS, Code.NO_VARIANCE, Code.NOT_IDENTIFIED, Code.SEVERAL_ROOTS),
    (
        *(Code.COMPETING_OUTCOMES, Code.MIXED_PRECISION, Code.BOUNDARY_MATTERS, Code.TOO_COARSE),
        *(Code.ENTRY_RELATED, Code.SPELL_AFTER_ENTRY, Code.CENSORING_RELATED),
        *(Code.NOT_PROPORTIONAL, Code.LIMIT_TOO_FAINT, Code.NO_PLATEAU, Code.RISK_SET_EMPTIES),
    ),
)
Accept: TypeAlias = str | Sequence[str]


def accepted_codes(accept: Accept) -> frozenset[Code]:
    """The doubts that an ``accept`` option names."""
    known = {code.text: code for code in _ACCEPTABLE}
    names = list(accept) if isinstance(accept, list | tuple | set) else [accept]
    if unknown := [x for x in names if not isinstance(x, str) or x not in known]:
        raise InputError(
            f"{option('accept', unknown[0])} is not a doubt that can be accepted. Use the code "
            f"that a refusal names: one of {', '.join(sorted(known))}."
        )
    return frozenset(known[x] for x in names)  # type: ignore[index]


@dataclass(frozen=True)
class Finding:
    """One doubt about a result.

    ``code`` names the kind of doubt, and stays the same in later releases; ``message`` may be
    reworded. ``about`` names the estimate in doubt, or is "the data". ``values`` has the numbers
    and names behind the message.
    """

    code: str
    message: str
    about: str
    values: Mapping[str, Any] = field(default_factory=dict, hash=False)
    _warning: type[Warning] | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return f"About {self.about}: {self.message}"

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        return {name: jsonable(x) for name, x in vars(self).items() if not name.startswith("_")}


def by_seriousness(findings: Iterable[Finding]) -> list[Finding]:
    """The findings with the gravest first. Those that are equally grave keep their order."""
    rank = {code.text: place for place, codes in enumerate(_GRAVEST) for code in codes}
    return sorted(findings, key=lambda found: rank.get(found.code, len(_GRAVEST)))


def with_code(findings: Iterable[Finding], *codes: Code) -> list[Finding]:
    """The findings of some kinds."""
    return [x for x in findings if any(x.code == code.text for code in codes)]


class Findings:
    """Collects the findings of one result, each once."""

    def __init__(
        self, about: str = THE_DATA, earlier: Iterable[Finding] = (), accept: Accept = ()
    ) -> None:
        self.about, self._all = about, list(earlier)
        self.accepted: frozenset[Code] = accepted_codes(accept)
        if isinstance(earlier, Findings):
            self.accepted |= earlier.accepted
        self._reasons: list[Finding] = []

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._all)

    def add(
        self,
        code: Code,
        message: str,
        *,
        about: str | None = None,
        is_reason: bool = False,
        is_quiet: bool = False,
        warning: type[Warning] | None = None,
        **values: Any,
    ) -> None:
        """Note a doubt. A *reason* is one for which the result is undefined or unsound.

        One that ``is_quiet``, or that the user accepts, gives no warning.
        """
        if any(code in symptoms and self.has(fault) for fault, symptoms in _SYMPTOMS.items()):
            return
        warning = None if is_quiet or code in self.accepted else warning or code.warning
        found = Finding(code.text, message, about or self.about, values, warning)
        if found not in self._all:
            self._all.append(found)
            if is_reason:
                self._reasons.append(found)

    def fail(self, code: Code, message: str, **values: Any) -> None:
        """Note a reason why there is no answer."""
        self.add(code, message, is_reason=True, **values)

    def refuse(self, code: Code, message: str, **values: Any) -> None:
        """Stop at a doubt that would make the answer wrong, or note it if the user accepts it."""
        if code not in self.accepted:
            overrule = option("accept", code.text)
            raise DoubtError(f"{message} To go on regardless, pass {overrule}.", code.text)
        self.add(code, message, **values)

    def has(self, *codes: Code) -> bool:
        """Whether there is a finding of any of these kinds."""
        return bool(with_code(self, *codes))

    @property
    def reason(self) -> str | None:
        """The messages of the reasons, if there are any."""
        return " ".join(x.message for x in self._reasons) or None

    def fields(self) -> dict[str, Any]:
        """The ``findings``, ``reason`` and ``cautions`` of a result."""
        cautions = tuple(x.message for x in self if x not in self._reasons)
        return dict(findings=tuple(self), reason=self.reason, cautions=cautions)
