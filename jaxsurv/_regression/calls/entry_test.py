"""The score test of smooth terms in entry, within Cox's model (Jones and Crowley, 1992)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.stages import stage, xp
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.decks import Deck
from jaxsurv._data.permutations import Permutations, permutes, traced_pvalue
from jaxsurv._data.rules import Rule
from jaxsurv._data.twin_cohort import truncated_data
from jaxsurv._errors import DoubtError, InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arrays import ColumnSet, Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import require_rows
from jaxsurv._inputs.covariates import Covariates, read_covariates
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.terms import keys_of
from jaxsurv._inputs.twins import compiled
from jaxsurv._options import (
    MAX_WORK,
    UNASKED_LEVEL,
    Association,
    Boundary,
    CoxTies,
    CoxVariance,
    EntryBasis,
    Missing,
    check_option,
)
from jaxsurv._regression.calls.model import (
    HostModel,
    TracedModel,
    check_clusters,
    check_regression,
    like_z,
    rejects,
    score_distances,
)
from jaxsurv._regression.calls.proportional import without_proportionality
from jaxsurv._regression.cox import fit
from jaxsurv._regression.cox.score import ModelOptions, Smooth, smooth
from jaxsurv._results.display import Line, p_equals
from jaxsurv._results.hazard_ratios import HazardRatio, as_shown, ratio_lines, unlogged
from jaxsurv._results.hypothesis_tests import ChiSquareResult, chi_square_fields, z_test
from jaxsurv._results.inference import chi_square_pvalue, normal_interval
from jaxsurv._runtime import everyday
from jaxsurv._wording import counted, either, option

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

DEFAULT_DF, _MAX_DF = 3, 20
# The sign of a case-cohort sample: this many cases have the same stay, and it is under this share
# of the longest.
_CASES, _INSTANT = 10, 0.01


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call and of the twin, which has no use for the last two."""

    df: int = DEFAULT_DF
    basis: EntryBasis = "rank"
    ties: CoxTies | None = None
    variance: CoxVariance | None = None
    boundary: Boundary | None = None
    alternative: Association = "two-sided"
    has_covariates: bool = False
    has_clusters: bool = False
    permutations: Permutations | None = None
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("basis", self.basis, EntryBasis)
        check_option("ties", self.ties, CoxTies | None)
        check_option("variance", self.variance, CoxVariance | None)
        check_option("alternative", self.alternative, Association)
        df = self.df
        if isinstance(df, bool) or not isinstance(df, int | np.integer) or not 1 <= df <= _MAX_DF:
            raise InputError(f"df={df!r} must be a whole number from 1 to {_MAX_DF}.")
        if self.basis == "linear" and df not in (1, DEFAULT_DF):
            raise InputError("basis='linear' has one term, entry itself. Leave out df.")
        if self.has_clusters and self.variance == "model":
            raise InputError("variance='model' would ignore cluster. Leave out one of the two.")
        if self.has_covariates and self.ties == "exact":
            raise InputError("ties='exact' is for the test without covariates. Use 'efron'.")
        if self.alternative != "two-sided" and self.of_model.df > 1:  # a chi-square has no side
            raise InputError(
                f"alternative={self.alternative!r} needs a single term in entry. Pass df=1."
            )

    @property
    def of_model(self) -> ModelOptions:
        """The model's options, with the defaults resolved."""
        robust = self.has_clusters or self.variance == "robust"
        ties = self.ties or ("efron" if self.has_covariates or robust else "exact")
        return ModelOptions(1 if self.basis == "linear" else int(self.df), self.basis, ties, robust)

    def require_exchangeable(self) -> None:
        """Refuse permutations that would be wrong."""
        if self.has_covariates or self.has_clusters:
            raise InputError(
                f"{option('n_resamples')} does not apply with covariates or clusters, since "
                "entries are then not exchangeable. Leave it out, or pass a categorical covariate "
                "as strata."
            )

    def permuted(self, cards: Deck, boundary: Boundary) -> Smooth:
        """The statistic of any permutation of a deck."""
        return smooth(cards, boundary, self.of_model, self.alternative)


@dataclass(frozen=True, repr=False, kw_only=True)
class EntryScoreResult(ChiSquareResult):
    """A test whose ``statistic`` is a chi-square on ``df`` degrees of freedom.

    The ``hazard_ratios`` are those of the model without entry, and ``references`` has the category
    that each is against. ``details["z_trend"]`` is the z of the first term alone, which is negative
    under positive association, and ``details["covariates"]`` names those that were not left out.
    """

    hazard_ratios: Mapping[str, HazardRatio]
    references: Mapping[str, Any]
    _effect: Callable[[int], tuple[np.ndarray, np.ndarray, np.ndarray]] = field(compare=False)

    def effect(self, level: float = 0.95) -> "pd.DataFrame":
        """The hazard ratio by entry, against the sample's mean, with pointwise intervals.

        The first call fits the whole model, with the terms in entry.
        """
        import pandas as pd

        if self.reason:
            raise InputError(f"There is no effect of entry to estimate. {self.reason}")
        entry, logs, errors = self._effect(201)
        lower, upper = unlogged(normal_interval(logs, errors, level))
        return pd.DataFrame(dict(entry=entry, ratio=unlogged(logs), lower=lower, upper=upper))

    def plot(
        self, ax: "Axes | None" = None, *, level: float = 0.95, label: str = "entry"
    ) -> "Axes":
        """Draw ``effect`` with its band, and return the axes."""
        from jaxsurv._results.plots.effects import plot_effect

        return plot_effect(self.effect(level), ax, level, label, self._ratio_name)

    @property
    def _ratio_name(self) -> str:
        return "adjusted hazard ratio" if self.hazard_ratios else "hazard ratio"

    def _effect_lines(self, ratio: str = "hazard ratio") -> list[Line]:
        return ratio_lines(as_shown(self.hazard_ratios, self.references), ratio)

    def _conclusion(self) -> str:
        if self.reason or self.direction:
            return super()._conclusion()
        given = ", given the covariates" if self.hazard_ratios else ""
        if self.pvalue < 0.05:
            return f"The hazard depends on entry at the 5% level{given}; plot() shows how."
        return f"There is no clear evidence that the hazard depends on entry{given}."


@everyday
def entry_score_test(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    covariates: ColumnSet = None,
    formula: str | None = None,
    df: int = Options.df,
    basis: EntryBasis = Options.basis,
    ties: CoxTies | None = None,
    variance: CoxVariance | None = None,
    cluster: Column | None = None,
    n_resamples: int | None = None,
    seed: int | None = None,
    boundary: Boundary | None = None,
    alternative: Association = Options.alternative,
    strata: Column | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    batch_size: int | None = None,
    max_work: float | None = Options.max_work,
) -> EntryScoreResult:
    """Test quasi-independence given covariates, against any smooth shape (Jones and Crowley, 1992).

    It is the score test of ``gamma = 0`` in the hazard ``h(t) exp(beta' W + gamma' g(entry))``. The
    covariates' part must be right: one that is misspecified looks like dependence on entry. If the
    test rejects, any covariate whose effect changes with time is made strata, and it is run again.

    Parameters
    ----------
    covariates
        Column names, a table, a column or a matrix. Text and categorical types are categories.
        With ``id``, they may change along a subject's rows.
    formula
        In place of those, as for ``fit_cox``.
    df, basis
        g is the Legendre polynomials of degree 1 to ``df`` in the "rank" of entry, or entry itself
        ("linear"). With one term the result has a z, and ``alternative`` may be one-sided.
    ties
        For tied events: "efron", "breslow", or "exact" (as in the log-rank test). By default
        "exact" without covariates, and "efron" with them or with the robust variance.
    variance
        "model", or "robust" (Lin and Wei, 1989), which is the default with clusters.
    cluster
        Labels of subjects who are not independent, such as families. Clusters may span strata.
    n_resamples, seed, batch_size
        Take the p-value from so many permutations of the entries; only without covariates and
        clusters. Do so below about 100 rows, where the chi-square rejects too often.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> homes = dict(data=load_channing(), boundary="open")
    >>> result = entry_score_test("entry", "time", "event", covariates="sex", **homes)
    >>> round(result.chi_square, 3), round(result.hazard_ratios["sex = male"].ratio, 3)
    (3.172, 1.372)
    """
    given = read_covariates(covariates, data, formula)
    options = Options(
        df=df,
        basis=basis,
        ties=ties,
        variance=variance,
        boundary=boundary,
        alternative=alternative,
        has_covariates=bool(given.names),
        has_clusters=cluster is not None,
        permutations=Permutations.asked(n_resamples, seed, batch_size),
        max_work=max_work,
    )
    others: dict[str, Any] = dict(strata=strata, case_weights=case_weights, id=id, cluster=cluster)
    handling = Handling(missing, missing_values, accept)
    cohort = check_regression(entry, time, event, data, handling, given, **others)
    return run(cohort, given, options)


def run(cohort: Cohort, covariates: Covariates, options: Options) -> EntryScoreResult:
    """Make the test. The cohort holds the values of the covariates."""
    cohort.require_true_entries()
    if permutations := options.permutations:
        options.require_exchangeable()
        cohort.require_no_gaps()
        require_rows(cohort.columns)
    if options.basis == "linear":
        cohort.require_finite_entries("basis='linear'")
    is_adjusted = options.has_covariates or options.of_model.robust
    findings = cohort.findings(f"the {'adjusted' if is_adjusted else 'smooth'} test")

    def chi_square_under(rule: Boundary) -> str:
        found = run(cohort, covariates, replace(options, boundary=rule, permutations=None))
        return p_equals(found.pvalue)

    rule = cohort.rule(options.boundary, "test", chi_square_under)
    given = (covariates, options.of_model, rule.boundary, "The test of entry", options.max_work)
    sample = HostModel.of(cohort, *given)
    fields, tested = examined(sample, rule, options.alternative, findings)
    if permutations:
        fields["details"]["asymptotic_pvalue"] = fields["pvalue"]
        fields |= permutations.fields(cohort, rule.boundary, options.permuted, options, findings)
    return entry_result(sample, tested, fields, findings)


def examined(
    sample: HostModel, rule: Rule, alternative: Association, findings: Findings
) -> tuple[dict[str, Any], HostModel]:
    """Note the doubts about the test. Return the fields of its outcome, and the model tested."""
    sample.diagnose(findings, "test", "The test stands, and takes it at that limit.")
    tested, found = sample, sample.found
    if (
        not findings.reason
        and rejects(found)
        and (strata := without_proportionality(sample, findings))
    ):
        given = (sample.covariates, sample.options, sample.boundary)
        tested = HostModel(strata, *given, "The test of entry", None)
    if findings.reason is None:
        _check_terms(tested, findings)
    found = tested.found
    if (defined := findings.reason is None) and rule.compares:
        distances = score_distances(found, rule.boundary, tested.other_scores)
        rule.judge("the test of entry", *distances, findings, like_z(found))
    df, z = int(found.tested.sum()), float(found.z) if defined else math.nan
    signed = z if sample.options.df == 1 else None
    fields = chi_square_fields(found.chi_square, df, signed, alternative, defined, "negative")
    kept = zip(sample.terms, sample.search.kept, strict=True)
    fitted = [sample.covariates.names[key] for key in keys_of(term for term, x in kept if x)]
    details = dict(z_trend=z, clusters=sample.n_clusters, covariates=[*fitted])
    return fields | {"details": details}, tested


def entry_result(
    sample: HostModel, tested: HostModel, fields: dict[str, Any], findings: Findings
) -> EntryScoreResult:
    """Build the test's result from the ``fields`` of its outcome."""
    options = sample.options
    return EntryScoreResult(
        test="Smooth test of entry (Jones and Crowley, 1992)",
        options=dict(
            basis=options.basis,
            ties=options.ties,
            variance="robust" if options.robust else "model",
            boundary=sample.boundary,
        ),
        hazard_ratios=sample.hazard_ratios(),
        references=sample.references,
        _effect=_Effect(tested).at_quantiles,
        **sample.counts(),
        **fields,
        **findings.fields(),
    )


def _check_terms(sample: HostModel, findings: Findings) -> None:
    df, wanted = int(sample.found.tested.sum()), sample.options.df
    if not df:
        message = "Entry does not vary within the risk sets, so there is nothing to test."
        if sample.names:
            message = (
                "Entry does not vary within the risk sets, once the covariates are known, so "
                "there is nothing to test. Dates of birth and of enrolment determine the age "
                "at entry: leave one out."
            )
        findings.fail(Code.NO_VARIANCE, message)
        return
    if df < wanted:
        also = ", or the covariates determine them" if sample.names else ""
        findings.add(
            Code.FEWER_TERMS,
            f"The test has {counted(df, 'degree')} of freedom and not {wanted}: entry has too "
            f"few values for the other terms{also}.",
            df=df,
        )
    remedy = either("Lower df, or use strata.", "Name the clusters with --by.")
    check_clusters(sample.n_clusters, df, bool(sample.found.full_rank), "test", remedy, findings)


@stage()
def _rows_of(terms: Array, rows: Array) -> Array:
    return terms[rows]


@dataclass(frozen=True)
class _Effect:
    """The hazard ratio by entry, from the model in which the terms in entry are fitted too."""

    sample: HostModel

    @cached_property
    def _estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of the terms in entry, and their covariance."""
        sample, model, driver = self.sample, self.sample.model, HostDriver()
        size, ties = len(sample.names), sample.ties.replace("exact", "efron")
        search = fit.maximise(model, size + sample.options.df, ties, driver)
        if not search.settled or fit.diverging(search, sample.scales)[size:].any():
            raise InputError(
                "The effect of entry has no finite estimate: there are too few events. Lower df."
            )
        sums = model.sums(search.trial, ties, driver)
        used = np.ix_(search.kept, search.kept)
        bread = np.zeros_like(sums.information)
        bread[used] = np.linalg.inv(sums.information[used])
        return np.asarray(search.trial)[size:], (bread @ sums.meat @ bread)[size:, size:]

    @everyday
    def at_quantiles(self, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Quantiles of entry, the log hazard ratio at each against the mean, and its error."""
        (gamma, covariance), model = self._estimate, self.sample.model
        entries, rank, entering = jax.device_get(self.sample.entries(model.stays.count))
        rows, opens = np.zeros(len(rank), np.int64), np.flatnonzero(entering)
        rows[rank[opens]] = opens
        below = np.cumsum(np.bincount(rank[opens], entering[opens]))
        shares = np.maximum(np.linspace(0, below[-1], points), 0.5)
        shown = rows[np.unique(np.searchsorted(below, shares))]
        terms = jax.device_get(_rows_of(model.scaled.terms, shown))[:, len(self.sample.names) :]
        variance = np.einsum("ij,jk,ik->i", terms, covariance, terms)
        return entries[shown], terms @ gamma, np.sqrt(np.maximum(variance, 0))


@stage()
def _is_case_cohort(entry: Array, time: Array, event: Array, count: Array) -> Array:
    """Whether many cases, and nobody else, enter an instant before they exit."""
    stay = xp.where(count > 0, time, 0.0) - xp.where(count > 0, entry, 0.0)
    shortest = stay.min(where=stay > 0, initial=np.inf)
    longest = stay.max(where=stay < np.inf, initial=0.0)
    is_instant = (stay > 0) & (stay < 1.5 * shortest)
    is_common = count.sum(where=is_instant) >= xp.maximum(_CASES, count.sum(where=event) / 10)
    return (shortest < _INSTANT * longest) & is_common & (event | ~is_instant).all()


def _withheld(sample: HostModel, code: str, message: str) -> EntryScoreResult:
    findings = Findings("the test of entry")
    findings.add(Code[code.upper()], message, is_reason=True, is_quiet=True)
    return entry_result(
        sample, sample, examined(sample, Rule("closed"), "two-sided", findings)[0], findings
    )


def unasked_test(sample: HostModel, rule: Rule) -> tuple[EntryScoreResult, bool]:
    """The test that a fit makes of its own assumption, and whether that assumption fails.

    Where the test itself would refuse, it has a reason and no p-value, and the fit goes on.
    """
    own = Findings("the test of entry")
    for doubt in Cohort(sample.given).doubtful_entries:
        return _withheld(sample, doubt.code, doubt.message), False
    # This starts now, so that an accelerator has it ready when the host next waits.
    is_by_design = rejects(sample.found) and _is_case_cohort(
        sample.rows.entry_times(),
        sample.rows.exit_times(),
        sample.model.stays.event,
        sample.model.stays.count,
    )
    try:
        fields, tested = examined(
            sample, rule._replace(purpose="fit", answer=None), "two-sided", own
        )
    except DoubtError as error:
        return _withheld(sample, error.code, str(error)), False
    test, found = entry_result(sample, tested, fields, own), tested.found
    is_related = not test.reason and test.pvalue < UNASKED_LEVEL
    if is_related and is_by_design:
        message = (
            "Cases enter just before their event, as in a case-cohort sample, so entry is related "
            f"to the hazard by design. Name the subjects with {option('cluster')}, for the errors."
        )
        return _withheld(sample, Code.CASE_COHORT.text, message), False
    if is_related and own.has(Code.BOUNDARY_MATTERS):
        # Rounded times alone make the other rules reject, and that is no fault of the model.
        score = found.projection @ tested.other_scores[1]
        pvalue = float(chi_square_pvalue(score @ found.precision @ score, test.df))
        is_related = pvalue < UNASKED_LEVEL
    return test, is_related


@twin_result(Failure.NO_VARIANCE)
class EntryScore(NamedTuple):
    """A chi-square test, and the covariates' log hazard ratios with their errors.

    ``z`` is that of the first term alone. A covariate that was left out, as constant or collinear,
    has NaN; one whose ratio is 0 or infinite has an infinite error. ``ok`` is False, and the rest
    NaN, for invalid data or if there is no test.
    """

    chi_square: Array
    df: Array
    z: Array
    pvalue: Array
    coefficients: Array
    stderr: Array
    ok: Array


@compiled
def entry_score(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    covariates: ArrayLike | None = None,
    df: int = Options.df,
    basis: EntryBasis = Options.basis,
    ties: CoxTies | None = None,
    variance: CoxVariance | None = None,
    cluster: ArrayLike | None = None,
    key: Array | None = None,
    n_resamples: int | None = None,
    boundary: Boundary | None = None,
    alternative: Association = Options.alternative,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> EntryScore:
    """The twin of ``jaxsurv.entry_score_test``, with derivatives in covariates and weights.

    ``covariates`` is a column or a matrix of numbers, and ``cluster`` any integer codes.
    """
    options = Options(
        df=df,
        basis=basis,
        ties=ties,
        variance=variance,
        boundary=boundary,
        alternative=alternative,
        has_covariates=covariates is not None,
        has_clusters=cluster is not None,
    )
    data = truncated_data(entry, time, event, mask, case_weights, boundary, basis == "linear", True)
    numbers = {"covariates": covariates}
    fitted = TracedModel(
        data, numbers, cluster, (strata, n_strata), options.of_model, spares_efron=False
    )
    found, ok = fitted.test_entry()
    tested = found.tested.sum()
    pvalue = chi_square_pvalue(found.chi_square, tested, jnp)
    if options.of_model.df == 1:
        pvalue = z_test(found.z, jnp.ones(()), ok, alternative, "negative").pvalue
    pvalue = jnp.where(ok, pvalue, jnp.nan)
    if permutes(key, n_resamples, case_weights):
        options.require_exchangeable()
        pvalue = traced_pvalue(
            fitted.data, fitted.strata, options.permuted, options, n_resamples, key
        )
    coefficients, stderr = fitted.coefficients(found.covariance, ok)
    return EntryScore(
        chi_square=jnp.where(ok, found.chi_square, jnp.nan),
        df=tested,
        z=jnp.where(ok, found.z, jnp.nan),
        pvalue=pvalue,
        coefficients=coefficients,
        stderr=stderr,
        ok=ok,
    )
