"""Hazard ratios for a time in windows, as the reports on double and right truncation add them."""

from dataclasses import replace
from functools import partial
from typing import Any

from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Given
from jaxsurv._options import Boundary
from jaxsurv._window_cox.everyday import window_cox_of
from jaxsurv.reports._cox import ratios_sentence
from jaxsurv.reports._section import Section, not_computed, own_findings, run_all

_COX = "Cox's model in windows"


def with_effects(
    section: Section,
    columns: Columns,
    covariates: Given,
    boundary: Boundary | None,
    max_work: float | None,
    npmle: Any = None,
) -> Section:
    """The section, with Cox's model if there are covariates."""
    job = partial(window_cox_of, columns, covariates, "efron", boundary, max_work, npmle)
    found, skipped = run_all({_COX: job} if covariates.names else {}, len(columns))
    return _joined(section, found.get(_COX), skipped)


def _in_full(section: Section, fit: Any, skipped: dict[str, str]) -> Section:
    assert section.fuller is not None
    return _joined(section.fuller(), fit, skipped)


def _joined(section: Section, fit: Any, skipped: dict[str, str]) -> Section:
    is_fitted = fit is not None and not fit.reason
    sentence = ""
    if is_fitted:
        sentence = f" {ratios_sentence(fit)}"
        sentence += " See the findings before you quote a ratio." if own_findings(fit) else ""
    elif fit is not None or skipped:
        sentence = " There are no hazard ratios: see the findings."
    return replace(
        section,
        content=section.content | {"cox": fit},
        tables=[*section.tables, *([fit._ratio_table()] if is_fitted else [])],
        conclusion=section.conclusion + sentence,
        findings=[*section.findings, *own_findings(fit), *not_computed(skipped)],
        panels=lambda: [*section.panels(), *([fit.plot] if is_fitted else [])],
        fuller=section.fuller and partial(_in_full, section, fit, skipped),
    )
