"""Cox's model of a twin."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.drivers import Driver
from jaxsurv._core.ranking import dense_ranks
from jaxsurv._core.sums import ratio, sums_by
from jaxsurv._data.keys import traced_keys
from jaxsurv._data.stays import Stays, traced_stays
from jaxsurv._data.traced import Data
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import stratum_codes, traced_columns
from jaxsurv._options import Boundary
from jaxsurv._regression.influence import Units
from jaxsurv._regression.model import fit
from jaxsurv._regression.model.score import Options, Outcome, entry_terms, outcome
from jaxsurv._regression.model.sums import Sums
from jaxsurv._results.inference import chi_square_pvalue


class ChiSquare(NamedTuple):
    """A chi-square test. For invalid data, or if there is none, ``ok`` is False."""

    chi_square: Array
    df: Array
    pvalue: Array
    ok: Array


def chi_square(found: Outcome, ok: Array) -> ChiSquare:
    """A score test's chi-square and p-value, which are NaN unless ``ok``."""
    df = found.tested.sum()
    pvalue = chi_square_pvalue(jnp.where(ok, found.chi_square, 1.0), df, jnp)
    return ChiSquare(
        jnp.where(ok, found.chi_square, jnp.nan), df, jnp.where(ok, pvalue, jnp.nan), ok
    )


def stays_of(data: Data, strata: Array | None, boundary: Boundary) -> Stays:
    """The stays of a twin's sample."""
    used = data.mask & ((data.entry < data.time) | (boundary == "closed"))
    keys = traced_keys(data.entry, data.time, strata)
    return traced_stays(
        keys, data.event, jnp.where(used, data.weights, 0.0), boundary, strata is None
    )


def traced_units(count: Array, cluster: ArrayLike | None) -> Units:
    """The rows as independent subjects, or their clusters."""
    if cluster is None:
        return Units(count)
    if jnp.shape(cluster) != count.shape:
        raise InputError(f"cluster has shape {jnp.shape(cluster)}; give one code for each subject.")
    return Units(count, dense_ranks(jnp.asarray(cluster))[0])


def entries_or_none(entry: ArrayLike | None, time: ArrayLike) -> ArrayLike:
    """The entries, which without truncation are all -inf."""
    return jnp.full(jnp.shape(time), -jnp.inf) if entry is None else entry


class TracedModel:
    """The model with its covariates fitted; or, if ``tests_covariates``, with nothing fitted.

    ``numbers`` are the "covariates", and any "sampling_weights" and "offset". ``is_counted`` says
    that the rows have case weights.
    """

    def __init__(
        self,
        data: Data,
        numbers: dict[str, Any],
        cluster: ArrayLike | None,
        strata: tuple[ArrayLike | None, int | None],
        options: Options,
        boundary: Boundary,
        tests_covariates: bool = False,
        is_counted: bool = True,
    ) -> None:
        self._options, self._driver, n = options, Driver(differentiable=True), len(data.time)
        self.strata, valid = stratum_codes(*strata, data.mask)
        given: dict[str, Array] = {}
        for name, values in numbers.items():
            if values is not None:
                (given[name],), _, _, finite = traced_columns(
                    {name: values}, {}, data.mask, name == "covariates", differentiable=True
                )
                valid &= finite
        stays = stays_of(data, self.strata, boundary)._replace(offset=given.get("offset"))
        if (weights := given.get("sampling_weights")) is not None:
            valid &= ((weights > 0) | ~data.mask).all()
            stays = stays._replace(
                sampling_weight=ratio(weights * stays.count.sum(), weights @ stays.count)
            )
        self.data = data._replace(valid=data.valid & valid)
        scaled = fit.standardised(
            given.get("covariates", jnp.zeros((n, 0))).reshape(n, -1), stays.count
        )
        self.model = fit.Model(
            stays, scaled, traced_units(stays.count, cluster) if options.robust else None
        )
        # With case weights the rules differ in their slopes, even where their values agree.
        if not is_counted:
            self.model = self.model._replace(
                is_untied=(stays.failures.max() <= 1) | (options.ties == "breslow")
            )
        size = 0 if tests_covariates else len(scaled.scale)
        self.search = fit.maximise(self.model, size, options.ties, self._driver)

    def sums(self, *further: fit.Scaled) -> Sums:
        """The sums at the fitted coefficients, of the model's terms and of any further ones."""
        model = self.model._replace(scaled=fit.side_by_side([self.model.scaled, *further]))
        return model.sums(self.search.trial, self._options.ties, self._driver)

    def test(self, sums: Sums) -> tuple[Outcome, Array]:
        """The score test of the terms that were not fitted, and whether there is one."""
        found = outcome(sums, self.search.kept, self.model.stays.failures.sum())
        df = found.tested.sum()
        return found, self.has_variance(df) & (df > 0) & found.full_rank

    def entry_terms(self, entry: Array) -> fit.Scaled:
        """The further terms of the test of entry."""
        count, options = self.model.stays.count, self._options
        own = dense_ranks(entry)[0] if options.basis == "rank" else entry
        return fit.standardised(jnp.stack(entry_terms(own, count, options), axis=1), count)

    def test_entry(self, entry: Array) -> tuple[Outcome, Array]:
        """The score test of those terms, and whether there is one."""
        return self.test(self.sums(self.entry_terms(entry)))

    def has_variance(self, df: Array) -> Array:
        """Whether the data are valid, the fit converged, and any clusters outnumber ``df``."""
        ok, units = self.data.valid & self.search.settled, self.model.units
        if units is None or units.cluster is None:
            return ok
        return ok & ((sums_by(units.cluster, units.share, len(units.share)) > 0).sum() > df)

    def coefficients(self, covariance: Array, ok: Array) -> tuple[Array, Array]:
        """The coefficients for one unit of each covariate, and their standard errors."""
        return coefficients(self.search, self.model.scaled, covariance, ok)


def coefficients(
    search: fit.Search, scaled: fit.Scaled, covariance: Array, ok: Array
) -> tuple[Array, Array]:
    """Unscale any fit's coefficients and errors. Both are NaN for a term that was left out."""
    fitted = ok & search.kept
    errors = jnp.sqrt(jnp.where(fitted, jnp.diag(covariance), 1.0)) / scaled.scale
    errors = jnp.where(fit.diverging(search, scaled), jnp.inf, errors)
    return jnp.where(fitted, search.trial / scaled.scale, jnp.nan), jnp.where(
        fitted, errors, jnp.nan
    )
