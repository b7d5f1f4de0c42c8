"""``reports.truncation``."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

from jaxsurv._data.cohort import Cohort, from_start
from jaxsurv._data.permutations import Permutations
from jaxsurv._errors import InputError
from jaxsurv._files.options import Reading
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.missing import Handling
from jaxsurv._options import (
    REPORT_MAX_WORK,
    Association,
    Boundary,
    Censoring,
    CopulaName,
    DurationUnit,
    FitMethod,
    KendallVariance,
    Missing,
    TiedCensoring,
    Ties,
    TruncationVariance,
)
from jaxsurv._truncation.score_test.weights import WeightOption
from jaxsurv._wording import option
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from
from jaxsurv.reports._arguments import Data, Names
from jaxsurv.reports._cohort import CohortColumns, check_cohort, event_label, outcome_labels
from jaxsurv.reports._report import Report, assemble, in_64_bits
from jaxsurv.reports._truncation.comparison import compare
from jaxsurv.reports._truncation.plan import ReportPlan
from jaxsurv.reports._truncation.sections import analyse, stratify
from jaxsurv.reports._truncation.spell import lagged


@in_64_bits
def truncation(
    entry: Column | None = None,
    time: Column | None = None,
    event: Column | None = None,
    *,
    data: Data = None,
    covariates: Any = None,
    formula: str | None = None,
    by: Column | None = None,
    categorical: str | Sequence[str] | None = None,
    cluster: Column | None = None,
    duration: Column | None = None,
    duration_unit: DurationUnit | None = None,
    study_end: Any = None,
    id: Column | None = None,
    drop_early_exits: bool = False,
    right_truncated: bool = False,
    competing: Any = None,
    horizon: float | None = None,
    weight: WeightOption | Sequence[WeightOption] | None = None,
    censoring: Censoring | None = None,
    variance: TruncationVariance = "jackknife",
    kendall_variance: KendallVariance = "martin-betensky",
    boundary: Boundary | None = None,
    ties: Ties = "table",
    tied_censoring: TiedCensoring | None = None,
    alternative: Association = "two-sided",
    copula: CopulaName | Copula | Sequence[CopulaName | Copula] | None = None,
    method: FitMethod = "likelihood",
    floor_exponent: float = 0.1,
    floor_scale: float = 1.0,
    start: float | None = None,
    lag: float | None = None,
    n_resamples: int | None = None,
    seed: int | None = None,
    case_weights: Column | None = None,
    missing: Missing = "raise",
    max_work: float | None = REPORT_MAX_WORK,
    **reading: Unpack[Reading],
) -> Report:
    """Test whether survival is related to entry, and estimate it with any correction that holds up.

    Parameters
    ----------
    entry, time, event
        The time of entry, the time of exit on the same clock, and the status. Without a status
        every exit is an event. Times may be dates, with an ``origin``. Without an entry, or if
        everybody enters at the same time, the report gives plain curves.
    covariates, categorical, cluster
        Columns to adjust the smooth test for; those whose numbers are categories; and labels of
        related subjects. With any of them the conclusion rests on the adjusted test. With
        covariates the report also gives ``jaxsurv.population_survival``; or, if
        ``right_truncated``, ``jaxsurv.fit_double_truncation_cox``.
    duration, duration_unit
        The time since entry, in place of ``time``; and its unit, if it is not that of the entry.
    study_end
        When follow-up ended: a date, a time on the file's clock, or a column of them. A subject
        without an exit by then is censored there. Without a status, a time is an event and a blank
        is none, as in a column of dates of death.
    id
        The subject of each row, if follow-up is split into (start, stop] rows. A gap between a
        subject's rows is time not at risk.
    drop_early_exits
        Whether to leave out, and count, subjects who exit before they enter.
    right_truncated
        Whether to report on the entry, which is seen only if it is at most the time.
    competing
        One or more values of the status that rule the event out, as a death does a relapse. The
        report then gives the cumulative incidence in place of survival.
    horizon
        With ``by``, the time up to which the groups' restricted means are compared. By default it
        is about the last at which every group has ten at risk.
    weight
        One or more weights of ``jaxsurv.quasi_independence_test``. The first decides. By default
        they are "clayton", "frank", "gumbel" and "gehan".
    censoring
        "independent" of entry, or "residual" if it is entry plus a follow-up. By default the
        estimates take it as residual, and the weights as independent, which is valid for a test.
    boundary, variance, ties, alternative
        As for ``jaxsurv.quasi_independence_test``.
    kendall_variance, tied_censoring
        The ``variance`` for the interval of ``jaxsurv.conditional_kendall_test``, and its rule for
        a censoring that ties with an event.
    copula
        One or more families to choose among; by default "clayton", "frank" and "gumbel". If you
        name any, the text shows the fit even when there is nothing to correct.
    method, floor_exponent, floor_scale
        As for ``jaxsurv.fit_truncation_copula``. Changing any of them selects the published fit.
    start
        Use only those alive at this time; by default as in ``jaxsurv.lynden_bell``.
    lag
        Start each follow-up this long after entry, to step over a healthier or sicker spell. The
        report suggests a value if it finds such a spell.
    n_resamples, seed
        Add p-values from so many permutations, for Kendall's tau and the unadjusted smooth test.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> report = truncation("entry", "time", "event", data=load_channing(), copula="clayton")
    >>> report.conclusion[:26], report.findings[0].code
    ('There is no clear evidence', 'thin_start')
    """
    of_follow_up = dict(
        event=event, id=id, start=start, lag=lag, study_end=study_end, horizon=horizon
    )
    if right_truncated and any(x is not None for x in of_follow_up.values()):
        unused = ", ".join(map(option, of_follow_up))
        raise InputError(
            f"With {option('right_truncated', True)}, none of these applies: {unused}."
        )
    if horizon is not None and by is None:
        raise InputError(
            f"{option('horizon')} is for comparing groups. Name them with {option('by')}."
        )
    if n_resamples is None and seed is not None:
        raise InputError(f"{option('seed')} is for permutations. Pass {option('n_resamples')} too.")
    if n_resamples is not None and cluster is not None:
        raise InputError(
            f"{option('n_resamples')} does not apply with {option('cluster')}: entries are then "
            "not exchangeable."
        )
    names = Names(data)
    named = dict(
        entry=entry, time=time, event=event, duration=duration, id=id, by=by, cluster=cluster
    )
    layout = CohortColumns(
        **names.covariates(covariates, categorical, formula),
        **names.each(case_weights=case_weights, **named),
        may_be_untruncated=not right_truncated and lag is None,
        duration_unit=duration_unit,
        study_end=study_end,
        drop_early_exits=drop_early_exits,
        right_truncated=right_truncated,
        competing=outcome_labels(competing),
    )
    source = names.read(layout.roles(), reading)
    cohort, given, remark = check_cohort(names, source, layout, Handling(missing))
    cohort.require_true_entries()
    followed = lagged(cohort.columns, lag)
    columns = from_start(followed, start).counting_lost(followed, "before_start")
    plan = ReportPlan(
        whole=Cohort(columns) if lag is None and start is None else cohort,
        entry=layout.entry or "entry",
        time=layout.exit,
        cluster=layout.cluster,
        event=event_label(reading),
        competing=layout.competing,
        horizon=horizon,
        covariates=given,
        unit=source.unit,
        axes=(
            source.axis(layout.entry or "entry") + (" + lag" if lag else ""),
            source.axis(layout.exit),
        ),
        right_truncated=right_truncated,
        weights=None if weight is None else _as_list(weight),
        censoring=censoring,
        variance=variance,
        kendall_variance=kendall_variance,
        boundary=boundary or ("closed" if tied_censoring else None),
        ties=ties,
        tied_censoring=tied_censoring,
        alternative=alternative,
        names_copulas=copula is not None,
        copulas=_as_list(copula or ["clayton", "frank", "gumbel"]),
        method=method,
        floor=(floor_exponent, floor_scale),
        start=start,
        lag=lag,
        permutations=Permutations.asked(n_resamples, seed, None),
        max_work=max_work,
    )
    families_from(plan.copulas)
    if plan.competing and (copula is not None or plan.asks_for_equations):
        unused = ", ".join(map(option, ("copula", "method", "floor_exponent", "floor_scale")))
        raise InputError(f"With {option('competing')} no copula is fitted. Leave out {unused}.")
    if lag is not None:
        moved = f"Follow-up starts {plan.with_unit(lag)} after {layout.entry!r}."
        remark = " ".join(filter(None, [remark, moved]))
    return assemble(
        "truncation",
        source,
        columns,
        partial(analyse, plan),
        partial(stratify, plan),
        remark,
        compare=partial(compare, plan),
    )


def _as_list(given: Any) -> list[Any]:
    return list(dict.fromkeys(given)) if isinstance(given, list | tuple) else [given]
