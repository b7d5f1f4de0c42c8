"""The curves of the Cox report: of profiles, standardised, or of absolute risk."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from jaxsurv._errors import InputError, UnsuitedError
from jaxsurv._findings import THE_DATA, Code, with_code
from jaxsurv._inputs.columns import Columns
from jaxsurv._options import Standard, check_option
from jaxsurv._regression.calls.competing import CompetingCoxFit
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv._results.curves import Curve
from jaxsurv._results.differences import CurveDifference
from jaxsurv._results.display import Table, number, plain
from jaxsurv._results.steps import as_times
from jaxsurv._wording import option
from jaxsurv.reports._curves import Curves, Median
from jaxsurv.reports._section import Section, not_computed, run_all

Profiles = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


def _listed(profiles: Profiles) -> list[Mapping[str, Any]]:
    return [profiles] if isinstance(profiles, Mapping) else list(profiles or ())


@dataclass(frozen=True)
class CurvePlan:
    """The curves that the user asked for."""

    profile: Profiles = None
    standardise: Profiles = None
    over: Standard | None = None
    start: float | None = None
    times: Sequence[float] | None = None

    def check(self, has_competing: bool) -> None:
        """Refuse an option that would go unused."""
        check_option("over", self.over, Standard | None)
        curves = f"Pass {option('profile')} or {option('standardise')} too."
        for name in "start", "times":
            if getattr(self, name) is not None and not _listed(self.profile) + _listed(
                self.standardise
            ):
                raise InputError(f"{option(name)} is that of a curve. {curves}")
        if self.times is not None:
            as_times(self.times, option("times"))
        if self.over and not _listed(self.standardise):
            raise InputError(
                f"{option('over')} is for a standardised curve. Pass {option('standardise')} too."
            )
        if _listed(self.standardise) and (has_competing or _listed(self.profile)):
            other = option("competing" if has_competing else "profile")
            raise InputError(
                f"{option('standardise')} does not go with {other}. Leave out one of the two."
            )


def _survival(columns: Columns, make: Callable[..., Curve] | None, *given: Any) -> Curve:
    assert make is not None
    if with_code(columns.findings, Code.COMPETING_OUTCOMES):
        raise UnsuitedError(
            "The status has other outcomes, so one less this curve would overstate the risk. Name "
            f"those that rule the event out with {option('competing')}, for absolute risks."
        )
    return make(*given)


def _risk(
    fit: CompetingCoxFit, event: str, profile: Mapping[str, Any], start: float | None
) -> Curve:
    return fit._incidence(profile, start)[event]


def _value(row: Any) -> str:
    return f"{row.estimate:.3f} ({row.lower:.3f} to {row.upper:.3f})"


def _difference_table(axis: str, frames: Mapping[str, pd.DataFrame]) -> Table:
    rows = [
        (name, number(x.time, 6), _value(x)) for name, y in frames.items() for x in y.itertuples()
    ]
    return Table("Differences, with 95% intervals", rows, ("", axis, "difference"))


def _draw(difference: CurveDifference, axis: str, ax: Any) -> None:
    difference.plot(ax).set_xlabel(plain(axis), parse_math=False)


def curves_section(
    plan: CurvePlan,
    fit: CoxFit | CompetingCoxFit,
    event: str,
    columns: Columns,
    axis: str,
    is_group: bool,
) -> Section:
    """The curves, and the difference of each from the first."""
    jobs: dict[str, Callable[[], Any]] = {}
    for x in [] if fit.reason else _listed(plan.profile) + _listed(plan.standardise):
        if isinstance(fit, CompetingCoxFit):
            job = partial(_risk, fit, event, x)
        elif _listed(plan.standardise):
            job = partial(_survival, columns, fit._standardised, x, plan.over)
        else:
            job = partial(_survival, columns, fit._survival, x)
        jobs[f"the curve for {dict(x)}"] = partial(job, plan.start)
    # A group may lack a category that the whole sample has.
    found, skipped = run_all(jobs, len(columns), optional=list(jobs) if is_group else ())
    named, is_risk = {x.name: x for x in found.values()}, isinstance(fit, CompetingCoxFit)
    quantity = "absolute risk" if is_risk else "survival"
    if _listed(plan.standardise):
        quantity = f"survival, standardised to the {plan.over or 'sample'}"
    curves = Curves(named, axis, quantity, times=plan.times) if named else None
    first, *others = list(named.values()) or [None]
    subtractions = {f"the difference of {x.name}": partial(x.__sub__, first) for x in others}
    differences, unlike = run_all(subtractions, len(columns), optional=list(subtractions))
    frames = {}
    for difference in differences.values():
        assert curves is not None
        times = curves.table_times()
        frames[difference.name] = difference.to_frame(times[times <= difference.end])
    medians = {} if is_risk else {name: Median.of(curve) for name, curve in named.items()}
    tables = [Table("Median survival", [(name, x.text(None)) for name, x in medians.items()])]
    of_curves = [
        replace(x, about=f"the curve for {name}")
        for name, curve in named.items()
        for x in curve.findings
        if x.code != Code.ENTRY_RELATED.text and x.about != THE_DATA  # as the fit says
    ]
    content = dict(
        medians={k: dict(median=x.curve.median, interval=x.interval) for k, x in medians.items()},
        differences={name: x.to_dict("records") for name, x in frames.items()},
    )
    return Section(
        content,
        [*tables, _difference_table(axis, frames)],
        _sentence(quantity, frames) if is_risk or _listed(plan.standardise) else "",
        [*of_curves, *not_computed(skipped | unlike)],
        curves,
        lambda: [partial(_draw, x, axis) for x in differences.values()],
    )


def _sentence(quantity: str, frames: Mapping[str, pd.DataFrame]) -> str:
    """The first difference, at the middle one of the table's times."""
    for name, frame in frames.items():
        for row in frame[len(frame) // 2 :].itertuples():
            return (
                f"At {number(row.time, 6)}, the difference in {quantity} ({name}) is "
                f"{row.estimate:.3f} (95% interval {row.lower:.3f} to {row.upper:.3f})."
            )
    return ""
