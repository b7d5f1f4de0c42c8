"""The strength of an association, with which the paired and current-status reports lead."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.messages import listed
from jaxsurv._results.association import AssociationFit
from jaxsurv._results.display import Table, chi_square_text, p_equals, to_precision
from jaxsurv._results.inference import chi_square_pvalue
from jaxsurv._wording import option
from jaxsurv.copulas._builtin import INDEPENDENCE
from jaxsurv.copulas._copula import families_from
from jaxsurv.reports._section import LEVEL, Section, own_findings

ASSOCIATION = "association"


def families_for(copula: Any, overall: Section | None) -> Sequence[Any]:
    """The families to compare. Groups use the overall best, so that their taus compare."""
    families = families_from(copula or ("clayton", "frank", "gumbel"), "copula")
    if INDEPENDENCE in families.values():
        raise InputError(
            f"{option('copula', 'independence')} has no tau to estimate. The report tests "
            "independence anyway, so leave it out."
        )
    chosen = overall and overall.content.get(ASSOCIATION)
    return [families[chosen.copula]] if chosen else list(families.values())


def tau_sentence(fit: AssociationFit, subject: str) -> str:
    """Kendall's tau and its interval, and how far the other families differ."""
    if not fit.converged or fit.reason:
        return f"Kendall's tau of {subject} cannot be estimated: see the findings."
    tau, lower, upper = to_precision([fit.tau, *fit.confidence_interval()])
    sentence = (
        f"Kendall's tau of {subject} is {tau} (95% interval {lower} to {upper}) under the "
        f"{fit.copula} copula"
    )
    others = [x.tau for x in fit.candidates.values() if x.copula != fit.copula]
    if shown := [f"{x:.2f}" for x in others if np.isfinite(x)]:
        sentence += f", which fits best; the other families give {' and '.join(shown)}"
    return f"{sentence}."


def led_by_tau(section: Section, fit: AssociationFit | None, subject: str) -> Section:
    """The section, with any fit's table and sentence before its own."""
    content = section.content | {ASSOCIATION: fit}
    if fit is None:
        return replace(section, content=content)
    return replace(
        section,
        content=content,
        tables=[fit._comparison("Strength of association"), *section.tables],
        conclusion=f"{tau_sentence(fit, subject)} {section.conclusion}",
        findings=[*own_findings(fit), *section.findings],
    )


def compare_taus(groups: Mapping[str, Section], *_: object) -> Section:
    """Each group's tau, and Wald's test that they are equal. One tau could hide a difference."""
    each = {label: x.content.get(ASSOCIATION) for label, x in groups.items()}
    fits = {label: x for label, x in each.items() if x is not None and 0 < x.tau_stderr < np.inf}
    if len(fits) < 2:
        return Section({"equal_taus": None}, [], "Fewer than two groups have a tau to compare.")
    taus, errors = np.array([(x.tau, x.tau_stderr) for x in fits.values()]).T
    chi_square = float((((taus - np.average(taus, weights=errors**-2)) / errors) ** 2).sum())
    df = len(fits) - 1
    pvalue = float(chi_square_pvalue(chi_square, df))
    rows = [(label, x._line("tau")) for label, x in fits.items()]
    taus_text = listed([f"{text} for {label!r}" for label, text in rows])
    verdict = "They differ" if pvalue < LEVEL else "There is no clear evidence that they differ"
    return Section(
        {"equal_taus": dict(chi_square=chi_square, df=df, pvalue=pvalue)},
        [Table(f"Kendall's tau by group: {chi_square_text(chi_square, df, pvalue)}", rows)],
        f"Kendall's tau is {taus_text}. {verdict} ({p_equals(pvalue)}).",
        leads=True,
    )
