"""Hazard ratios for a time in windows, as the reports on double and right truncation add them."""

from dataclasses import replace
from functools import partial
from typing import Any

from jaxsurv._double_truncation.calls import cox
from jaxsurv._double_truncation.calls.sample import CheckedWindows
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._options import Boundary
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv.reports._cox import ratios_sentence
from jaxsurv.reports._section import Section, not_computed, own_findings, run_all

_COX = "Cox's model in windows"


def with_effects(
    section: Section,
    sample: CheckedWindows,
    covariates: Covariates,
    boundary: Boundary | None,
    max_work: float | None,
    npmle: Any = None,
) -> Section:
    """The section, with Cox's model if there are covariates."""
    job = partial(
        cox.run, sample, covariates, cox.Options(boundary=boundary, max_work=max_work), npmle
    )
    found, skipped = run_all({_COX: job} if covariates.names else {}, len(sample.columns))
    return _joined(section, found.get(_COX), skipped)


def _in_full(section: Section, fit: CoxFit | None, skipped: dict[str, str]) -> Section:
    assert section.fuller is not None
    return _joined(section.fuller(), fit, skipped)


def _joined(section: Section, fit: CoxFit | None, skipped: dict[str, str]) -> Section:
    fitted, sentence = [fit] if fit is not None and not fit.reason else [], ""
    if fit is not None and fitted:
        sentence = f" {ratios_sentence(fit)}"
        sentence += " See the findings before you quote a ratio." if own_findings(fit) else ""
    elif fit is not None or skipped:
        sentence = " There are no hazard ratios: see the findings."
    return replace(
        section,
        content=section.content | {"cox": fit},
        tables=[*section.tables, *(x._ratio_table() for x in fitted)],
        conclusion=section.conclusion + sentence,
        findings=[*section.findings, *own_findings(fit), *not_computed(skipped)],
        panels=lambda: [*section.panels(), *(x.plot for x in fitted)],
        fuller=section.fuller and partial(_in_full, section, fit, skipped),
    )
