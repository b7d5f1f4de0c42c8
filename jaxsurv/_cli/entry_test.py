"""The truncation report's smooth test of entry, with the covariates that it adjusts for."""

from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

import jaxsurv
from jaxsurv._cli.loading import Data
from jaxsurv._cli.report import LEVEL, in_flags, run_all, skipped_notes
from jaxsurv._cli.truncation_tests import Tests, columns, permutations
from jaxsurv._inputs.messages import label_order
from jaxsurv._results.display import Table, number, p_equals, pvalue_text

_PLAIN, _ADJUSTED = "smooth", "smooth, adjusted"


def _jobs(data: Data, options: Namespace, boundary: str, strata: Any) -> dict[str, Any]:
    sample = columns(data, options)
    if options.right_truncated:
        # In reversed time, right truncation is delayed entry.
        mirrored = (-data.columns[name] for name in (options.time, options.entry))
        sample |= dict(zip(("entry", "time"), mirrored, strict=True), data=None)
    test = partial(
        jaxsurv.entry_score_test,
        **sample,
        boundary=boundary,
        strata=strata,
        max_work=options.max_work,
    )
    jobs = {_PLAIN: partial(test, **permutations(options))}
    if options.covariates or options.cluster:
        given = {name: data.columns[name] for name in options.covariates or ()}
        covariates = {
            name: pd.Categorical(x, sorted(set(x), key=label_order)) if x.dtype == object else x
            for name, x in given.items()
        }
        cluster = data.columns[options.cluster] if options.cluster else None
        jobs[_ADJUSTED] = partial(test, covariates=covariates or None, cluster=cluster)
    return jobs


@dataclass(frozen=True)
class EntryTests:
    """The test by itself and, if there are covariates or clusters, adjusted for them."""

    plain: Any
    adjusted: Any
    skipped: dict[str, str]

    @classmethod
    def run(cls, data: Data, options: Namespace, boundary: str, strata: Any = None) -> "EntryTests":
        """Under the rule that the report chose."""
        found, skipped = run_all(_jobs(data, options, boundary, strata), len(data.lines))
        return cls(found.get(_PLAIN), found.get(_ADJUSTED), skipped)

    @property
    def shown(self) -> Any:
        """The one that matters most."""
        return self.adjusted or self.plain

    @property
    def explains(self) -> bool:
        """Whether the adjusted test finds no dependence."""
        return self.adjusted is not None and self.adjusted.pvalue >= LEVEL

    def doubts(self, tests: Tests) -> list[str]:
        """What the user is warned of, beyond what the other tests have said."""
        if self.adjusted is None:
            return []
        own = (x for x in self.adjusted.cautions if x not in tests.first.cautions)
        return list(filter(None, [self.adjusted.reason, *own]))

    def content(self) -> dict[str, Any]:
        """For JSON."""
        return {"smooth_test": self.plain, "adjusted_test": self.adjusted}

    def table(self, tests: Tests, options: Namespace) -> Table:
        """The chi-squares, and the hazard ratios."""
        rows = [
            (
                label,
                f"chi-square {number(x.statistic)} on {x.df} df, p-value {pvalue_text(x.pvalue)}",
            )
            for label, x in (("by itself", self.plain), (_adjustment(options), self.adjusted))
            if x is not None
        ]
        notes = [
            self.plain and self.plain.reason,
            *self.doubts(tests),
            *skipped_notes(self.skipped),
        ]
        if self.adjusted is not None:
            rows += self.adjusted._ratio_rows()
            notes.append(
                options.right_truncated
                and options.covariates
                and "These hazards run backwards in time: a ratio above 1 means larger values."
            )
        title = "Smooth test, against any shape of dependence"
        return Table(title, rows, notes=[in_flags(x) for x in dict.fromkeys(notes) if x])

    def verdict(self, tests: Tests, options: Namespace) -> str:
        """The report's finding: the adjusted test's if there is one, and else the first test's."""
        subject = f"{options.entry!r} and {options.time!r}"
        if not (options.covariates or options.cluster):
            return " ".join([tests.verdict(options), *self._beside(tests)])
        test, how = self.adjusted, _adjustment(options)
        pooled = f"{next(iter(tests.results))} test, {p_equals(tests.first.pvalue)}"
        if test is None or test.reason:
            failed = f"The test {how} could not be made (see its note)."
            return f"{failed} Unadjusted: {tests.verdict(options)}"
        start = f"{how[0].upper()}{how[1:]}, there is"
        finding = f"evidence that {subject} are associated (smooth test, {p_equals(test.pvalue)})"
        if self.explains:
            cause = "covariates" if options.covariates else "clusters"
            return (
                f"{start} no clear {finding}, which does not show that they are independent."
                + (f" The unadjusted association ({pooled}) may be due to the {cause} alone.")
                * tests.reject
            )
        return f"{start} {finding}; --plot shows the shape.{_doubt_about_ties(test)}" + (
            " A covariate that is missing, or whose effect is not linear, can also look like this."
        ) * bool(options.covariates)

    def _beside(self, tests: Tests) -> list[str]:
        test, sentences = self.plain, []
        if test is None:
            return []
        if test.pvalue < LEVEL <= tests.first.pvalue:
            sentences.append(
                "The smooth test, which also sees a U shape, does reject "
                f"({p_equals(test.pvalue)}); --plot shows the shape."
            )
        tau = next((x for x in tests.results.values() if x.n_resamples), None)
        if test.n_resamples and tau:
            sentences.append(
                f"From {test.n_resamples:,} permutations (seed {test.seed}), Kendall's tau has "
                f"{p_equals(tau.pvalue)} and the smooth test {p_equals(test.pvalue)}."
            )
        return sentences


def _doubt_about_ties(test: Any) -> str:
    is_doubtful = any("rounded rule" in caution for caution in test.cautions)
    return " But rounded times alone may do that: see --boundary." * is_doubtful


def _adjustment(options: Namespace) -> str:
    parts = [
        options.covariates and f"given {', '.join(map(repr, options.covariates))}",
        options.cluster and f"with clusters of {options.cluster!r}",
    ]
    return ", ".join(filter(None, parts))
