"""Cox's model for each of several competing causes, and a profile's absolute risks."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.curves import CurveMaker
from jaxsurv._data.doubts import steady_sample
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import THE_DATA, Accept, Code, Findings, with_code
from jaxsurv._inputs.arrays import ColumnSet, Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.covariates import Covariates, read_covariates
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._inputs.messages import quoted
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled, traced_codes
from jaxsurv._options import Boundary, CoxFitTies, CoxVariance, Missing, check_option
from jaxsurv._regression import estimands
from jaxsurv._regression.calls import cox
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv._regression.calls.incidence import (
    CumulativeIncidence,
    any_outcome,
    causes_of,
    check_causes,
)
from jaxsurv._regression.calls.model import HostModel, TracedModel, check_regression
from jaxsurv._regression.calls.profiles import name_of, needed_by, read_profile
from jaxsurv._regression.calls.shared_errors import EstimandErrors
from jaxsurv._regression.calls.standardised import hazards_at, pooled, slot_strata
from jaxsurv._regression.cox.score import ModelOptions, outcome
from jaxsurv._regression.estimands import AbsoluteRisk, Fits
from jaxsurv._results.display import Result, Table
from jaxsurv._results.hazard_ratios import ratio_table
from jaxsurv._results.inference import root_of
from jaxsurv._runtime import everyday

if TYPE_CHECKING:
    import pandas as pd

_NO_CURVE = (
    "Other causes compete with this one, so one less its survival curve would overstate its risk. "
    "Use incidence(profile) of the whole fit."
)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CompetingCoxFit(Result):
    """Cox's model for the hazard of each cause: ``result[cause]`` is a ``CoxFit``.

    A cause's hazard ratios are among those still free of every outcome. Its risk also depends on
    the other causes, so those fits give no curve: ``incidence`` does.
    """

    fits: Mapping[Any, CoxFit]
    boundary: Boundary
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    _cohort: Cohort
    _samples: Mapping[Any, HostModel]

    def __getitem__(self, cause: Any) -> CoxFit:
        if cause not in self.fits:
            raise KeyError(f"No subject has the outcome {cause!r}. The causes are {quoted(self)}.")
        return self.fits[cause]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.fits)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Each cause's ``CoxFit.to_frame``, one below another."""
        import pandas as pd

        return pd.concat({k: x.to_frame(level) for k, x in self.fits.items()}, names=["cause"])

    @everyday
    def incidence(
        self, profile: Mapping[str, Any], start: float | None = None
    ) -> CumulativeIncidence:
        """The absolute risk of each cause for one profile (Aalen and Johansen, 1978).

        Its errors are the infinitesimal jackknife's. Subtract one profile's curve from another's to
        get a difference in risk.

        Parameters
        ----------
        profile
            As for ``CoxFit.survival``.
        start
            Condition on being free of every outcome at this time; by default as in ``lynden_bell``.
        """
        return self._incidence(profile, start)

    def _incidence(self, profile: Mapping[str, Any], start: float | None) -> CumulativeIncidence:
        if self.reason:
            raise InputError(f"There is no absolute risk. {self.reason}")
        samples = list(self._samples.values())
        findings = Findings("the absolute risks", with_code(self.findings, Code.ENTRY_RELATED))
        findings.accepted = self._cohort.columns.findings.accepted
        values = read_profile(samples[0], profile, findings, needed_by(*samples))
        (cohort := pooled(self._cohort.columns, values.get("strata"))).require_true_entries(
            may_be_split=True
        )
        ranked = steady_sample(cohort, self.boundary, start, findings)[0]
        each = [hazards_at(x, values, ranked.start, np.atleast_1d) for x in samples]
        own_times = [
            np.where(slot_strata(sample) == values.get("strata", 0), x.times, np.inf)
            for sample, x in zip(samples, each, strict=True)
        ]
        each = [x._replace(times=times) for x, times in zip(each, own_times, strict=True)]
        steps = [np.unique(x[x < np.inf]) for x in own_times]
        times = np.unique(np.concatenate(steps))
        times = host.pad(times, host.padded_size(len(times)), np.inf)
        places = [np.searchsorted(times, x) for x in own_times]
        if unknown := [k for k, x in self._samples.items() if x.diverging.any()]:
            findings.add(
                Code.INFINITE_RATIO,
                f"A hazard ratio of {quoted(unknown)} is 0 or infinite. A risk that rests on it is "
                "only a limit, and its interval is too narrow.",
            )
        make, curves = CurveMaker(ranked, findings=tuple(findings)), {}
        for k, (cause, fit) in enumerate(self.fits.items()):
            errors = EstimandErrors(
                samples, partial(AbsoluteRisk, each, places, times, np.int32(k))
            )
            name = f"{cause}, for {name_of(profile)}"
            curves[cause] = make(
                "incidence", name=name, n_events=fit.n_events, **errors.curve_fields(steps[k])
            )
        return CumulativeIncidence(
            curves=curves,
            start=ranked.start,
            boundary=self.boundary,
            **ranked.counts(),
            **findings.fields(),
        )

    def _table(self) -> Table:
        ratios = {
            f"{k}: {name}": x for k, fit in self.fits.items() for name, x in fit._shown().items()
        }
        events = ", ".join(f"{x.n_events:,} of {cause!r}" for cause, x in self.fits.items())
        notes = [f"n = {self._subjects()}; events: {events}; {self.boundary} rule.", *self._notes()]
        return ratio_table("Cox's model for each cause", ratios, notes)


@everyday
def fit_competing_cox(
    entry: Column | None,
    time: Column,
    cause: Column,
    *,
    covariates: ColumnSet = None,
    formula: str | None = None,
    censored: Any = 0,
    reference: Mapping[str, Any] | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    sampling_weights: Column | None = None,
    ties: CoxFitTies = cox.Options.ties,
    variance: CoxVariance | None = None,
    boundary: Boundary | None = None,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = cox.Options.max_work,
) -> CompetingCoxFit:
    """Fit Cox's model to the hazard of each competing cause, for hazard ratios and absolute risks.

    Parameters
    ----------
    entry
        The time of entry, or None if everybody is followed from the start.

    The other arguments are those of ``fit_cox`` and ``cumulative_incidence``.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> smokes = rng.random(2000) < 0.5
    >>> cancer, other = rng.exponential([10 / (1 + smokes), 5 + 0 * smokes])
    >>> cause = np.where(cancer < other, "cancer", "other")
    >>> time = np.minimum(cancer, other)
    >>> fit = fit_competing_cox(None, time, cause, covariates={"smokes": smokes}, censored=None)
    >>> round(fit.incidence({"smokes": 1})["cancer"](5), 1)
    0.4
    """
    given = read_covariates(covariates, data, formula).against(reference)
    options = cox.Options(
        ties=ties,
        variance=variance,
        boundary=boundary,
        has_clusters=cluster is not None,
        has_sampling_weights=sampling_weights is not None,
        max_work=max_work,
    )
    event, shown = any_outcome(cause, censored, data)
    others: dict[str, Any] = dict(
        cluster=cluster, sampling_weights=sampling_weights, strata=strata, case_weights=case_weights
    )
    handling = Handling(missing, missing_values, accept)
    cohort = check_regression(
        entry,
        time,
        event,
        data,
        handling,
        given,
        cause=cause,
        id=id,
        shown_as={"event": shown},
        **others,
    )
    check_causes(cohort.columns, censored)
    return run(cohort, given, options)


def run(cohort: Cohort, covariates: Covariates, options: cox.Options) -> CompetingCoxFit:
    """Fit each cause of a cohort that has the column "cause", with one rule and the same terms."""
    cox.require_covariates(covariates)
    columns, rule = cohort.columns, cohort.rule(options.boundary, "estimate")
    findings = cohort.findings("Cox's models")
    fits, samples = {}, {}
    for code, label in causes_of(columns).items():
        event = columns["event"] & (columns["cause"] == code)
        own = cohort.part(replace(columns, values=columns.values | {"event": event}))
        fit, samples[label] = cox.fitted(own, covariates, options, rule)
        fits[label] = replace(fit, _why_no_curves=_NO_CURVE)
        for x in fit.findings:
            if x.about != THE_DATA:
                message, is_reason = f"For {label!r}: {x.message}", x.message in (fit.reason or "")
                findings.add(
                    Code[x.code.upper()],
                    message,
                    is_reason=is_reason,
                    is_quiet=not x._warning,
                    **x.values,
                )
    return CompetingCoxFit(
        fits=fits,
        boundary=rule.boundary,
        _cohort=cohort,
        _samples=samples,
        **cohort.subject_counts(rule.boundary),
        **findings.fields(),
    )


@twin_result(Failure.OUT_OF_RANGE)
class CompetingCox(NamedTuple):
    """A row for each cause from 1 on: its log hazard ratios, and the profile's risks."""

    coef: Array
    stderr: Array
    incidence: Array
    incidence_stderr: Array
    ok: Array


@compiled
def competing_cox(
    entry: ArrayLike | None,
    time: ArrayLike,
    cause: ArrayLike,
    *,
    covariates: ArrayLike,
    profile: ArrayLike,
    t: ArrayLike,
    n_causes: int = 2,
    start: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    ties: CoxFitTies = cox.Options.ties,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> CompetingCox:
    """The twin of ``jaxsurv.fit_competing_cox`` followed by ``incidence``.

    Parameters
    ----------
    cause, n_causes
        An integer code for each row: 0 if censored, and else from 1 to ``n_causes``.
    profile, t
        A value for each covariate, and the times by which to give its risks.
    start
        Condition on being free of every outcome at this time.
    """
    check_option("ties", ties, CoxFitTies)
    if not isinstance(n_causes, int) or n_causes < 1:
        raise InputError(f"n_causes={n_causes!r} must be a whole number of at least 1.")
    data = truncated_data(
        entries_or_none(entry, time), time, jnp.asarray(cause) != 0, mask, case_weights, boundary
    )
    codes, valid = traced_codes("cause", cause, n_causes + 1, "n_causes", data.mask)
    values, times = (jnp.ravel(jnp.asarray(x, float)) for x in (profile, t))
    if len(values) != math.prod(jnp.shape(covariates)[1:]):
        raise InputError(f"profile has shape {values.shape}; give one value for each covariate.")
    options, every = ModelOptions(0, "rank", ties, cluster is not None), data.ranks().exit_times

    def of_cause(code: Array) -> tuple[Any, ...]:
        own = data._replace(event=data.event & (codes == code))
        fitted = TracedModel(own, {"covariates": covariates}, cluster, (None, None), options)
        kept, events = fitted.search.kept, fitted.model.stays.failures.sum()
        ok = fitted.has_variance(kept.sum()) & note(events > 0, Failure.NO_EVENTS)
        coefficients = fitted.coefficients(outcome(fitted.sums(), kept, events).covariance, ok)
        return fitted.influences(), fitted.hazards(values[None], start), coefficients, ok

    stacked, profiles, coefficients, oks = jax.lax.map(of_cause, jnp.arange(n_causes) + 1)
    each, profiles = (
        [jax.tree.map(lambda x, k=k: x[k], y) for k in range(n_causes)] for y in (stacked, profiles)
    )
    fits = Fits(each, [jnp.arange(len(codes))] * (n_causes - 1))
    risk = partial(
        AbsoluteRisk, profiles, [jnp.searchsorted(every, x.times) for x in profiles], every
    )
    found, variance = jax.vmap(lambda k: estimands.at_times(fits, risk(k), times))(
        jnp.arange(n_causes)
    )
    ok = (
        valid
        & note(oks.all(), Failure.NO_SOLUTION)
        & jnp.isfinite(values).all()
        & ~jnp.isnan(times).any()
    )
    numbers = (jnp.where(ok, x, jnp.nan) for x in (*coefficients, found, root_of(variance, jnp)))
    return CompetingCox(*numbers, ok)  # type: ignore[call-arg]
