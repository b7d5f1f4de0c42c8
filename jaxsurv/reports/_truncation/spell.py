"""The truncation report's test for a healthier or sicker spell after entry, and its remedy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurv._core.host import without_round_off
from jaxsurv._data.cohort import Cohort
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Finding, Findings, with_code
from jaxsurv._inputs.columns import Columns
from jaxsurv._options import UNASKED_LEVEL
from jaxsurv._regression.calls import cox, since_entry
from jaxsurv._regression.calls.since_entry import TimeSinceEntryResult
from jaxsurv._results.display import Table, chi_square_text, p_equals
from jaxsurv._wording import option
from jaxsurv.reports._section import own_findings, run_all
from jaxsurv.reports._truncation.plan import ReportPlan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TEST = "the test of time since entry"
# A spell is named only if two neighbouring stretches differ by this ratio, since a large sample
# also shows bends too slight to matter. Coarse times alone have made a ratio of 1.07.
_LEAST_RATIO, _LEAST_RATIO_IF_COARSE = 1.1, 1.25


def lagged(columns: Columns, lag: float | None) -> Columns:
    """Start each follow-up ``lag`` after entry, and keep those who stay that long."""
    if lag is None:
        return columns
    is_number = isinstance(lag, int | float | np.number) and not isinstance(lag, bool)
    if not (is_number and 0 <= lag < math.inf):
        raise InputError(f"{option('lag', lag)} must be a length of time, 0 or more.")
    first = columns.values.get("first_entry", columns["entry"])
    moved = first + lag
    # A sum's round-off must not decide whether it ties with an exit.
    ties = without_round_off(np.stack([moved, columns["time"]]))
    exits, first_exit = np.unique(ties[1], return_index=True)
    nearest = np.minimum(np.searchsorted(exits, ties[0]), len(exits) - 1)
    moved = np.where(exits[nearest] == ties[0], columns["time"][first_exit[nearest]], ties[0])
    stays = columns["time"] >= moved
    if not columns["event"][stays].any():
        raise InputError(f"{option('lag', lag)} leaves no events. Use a shorter one.")
    values = columns.values | {"entry": np.maximum(columns["entry"], moved)}
    if "first_entry" in values:
        values["first_entry"] = moved
    later = replace(columns, values=values).subset(np.flatnonzero(stays))
    return later.counting_lost(columns, "within_lag")


@dataclass(frozen=True)
class Spell:
    """The test, adjusted for any covariates and clusters. It is None if it cannot be made."""

    plan: ReportPlan
    test: TimeSinceEntryResult | None
    skipped: dict[str, str]
    level: float = UNASKED_LEVEL  # below which its p-value names a spell

    @classmethod
    def run(cls, cohort: Cohort, plan: ReportPlan) -> "Spell":
        """Make the test, where there is a time since entry."""
        if plan.right_truncated or np.isinf(cohort.columns["entry"].min()):
            return cls(plan, None, {})
        options = cox.Options(
            has_clusters=bool(plan.cluster), boundary=plan.boundary, max_work=plan.max_work
        )
        test = partial(since_entry.run, cohort, plan.covariates, options)
        found, skipped = run_all({_TEST: test}, len(cohort.columns), optional=[_TEST])
        return cls(plan, found.get(_TEST), skipped)

    @property
    def kind(self) -> str | None:
        """Whether the spell is "healthier" or "sicker", if it is clear and large enough to name."""
        test = self.test
        if test is None or test.spell is None or test.pvalue >= self.level:
            return None
        if with_code(test.findings, Code.FEW_EVENTS):
            return None
        least = (
            _LEAST_RATIO_IF_COARSE if with_code(test.findings, Code.TOO_COARSE) else _LEAST_RATIO
        )
        steps = np.diff([*(x.log_ratio for x in test.hazard_ratios.values()), 0.0])
        return test.spell if np.abs(steps).max() >= math.log(least) else None

    @property
    def suggested_lag(self) -> float | None:
        """The lag to suggest, counted from the entries as the user gave them."""
        if self.kind is None or self.test is None or self.test.suggested_lag is None:
            return None
        return float(without_round_off(np.array(self.test.suggested_lag + (self.plan.lag or 0))))

    def sentence(self) -> str | None:
        """The spell and its remedy, if there is one."""
        if self.kind is None or self.test is None:
            return None
        side = "lower" if self.kind == "healthier" else "higher"
        return (
            f"There is a {self.kind} spell after entry: for a while the hazard is {side} than "
            f"later (test of time since entry, {p_equals(self.test.pvalue)}). To start follow-up "
            f"after the spell, pass {option('lag', self.suggested_lag)}."
        )

    def findings(self) -> list[Finding]:
        """The spell, with the doubts about a test that names one."""
        if self.kind is None or self.test is None:
            return []
        findings = Findings("the estimates")
        who = "volunteers" if self.kind == "healthier" else "patients who enter when they worsen"
        findings.add(
            Code.SPELL_AFTER_ENTRY,
            f"People are {self.kind} just after entry than later, as {who} are. The curves take "
            f"that for an effect of time itself, and no copula removes it. With "
            f"{option('lag', self.suggested_lag)} they leave the spell out, and are for those who "
            "are alive when the first follow-up then starts.",
            spell=self.kind,
            lag=self.suggested_lag,
            pvalue=self.test.pvalue,
        )
        return [*findings, *with_code(own_findings(self.test), Code.BOUNDARY_MATTERS)]

    def content(self) -> dict[str, Any]:
        """The test and the lags, under their keys in the JSON."""
        return {
            "lag": self.plan.lag,
            "suggested_lag": self.suggested_lag,
            "time_since_entry_test": self.test,
        }

    def tables(self) -> list[Table]:
        """The chi-square and each stretch's hazard ratio, if there is a test."""
        test = self.test
        if test is None:
            return []
        title = "Test of time since entry, against a healthier or sicker spell"
        if test.reason:
            return [Table(title, [], notes=[test.reason])]
        label = "adjusted" if self.plan.is_adjusted else "by itself"
        rows = [
            (label, chi_square_text(test.statistic, test.df, test.pvalue)),
            *test._effect_lines(),
        ]
        doubts = with_code(test.findings, Code.TOO_COARSE, Code.FEW_EVENTS)
        return [Table(title, rows, notes=[x.message for x in doubts])]

    def panels(self) -> list[Callable[["Axes"], object]]:
        """The hazard ratios, if they show a spell."""
        return [self.test.plot] if self.kind and self.test else []
