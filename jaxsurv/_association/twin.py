"""The result of a traceable copula fit to pairs or to current-status data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._association.likelihood import Estimate
from jaxsurv._association.summary import summarise
from jaxsurv._core import newton
from jaxsurv._results.inference import critical_value
from jaxsurv.copulas._family import Family


class AssociationEstimate(NamedTuple):
    """``ok`` is False for invalid data, or a likelihood with no maximum inside the family's range.

    ``tau_interval`` holds the ends of the 95% interval. ``loglik`` is the log-likelihood less that
    of independence: to choose among families of one parameter, take the largest.
    """

    alpha: Array
    alpha_stderr: Array
    tau: Array
    tau_stderr: Array
    tau_interval: Array
    loglik: Array
    ok: Array


def traced_result(family: Family, found: Estimate, valid: Array) -> AssociationEstimate:
    """A twin's result: all NaN unless the data are ``valid`` and the fit succeeded."""
    ok = valid & (found.status == newton.SOLVED) & jnp.isfinite(found.params).all()
    summary = summarise(family, found.params, found.covariance, critical_value(0.95))._asdict()
    del summary["alpha_interval"]
    numbers = jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), summary | {"loglik": found.loglik})
    return AssociationEstimate(**numbers, ok=ok)
