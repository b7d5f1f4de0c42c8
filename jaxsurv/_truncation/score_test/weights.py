"""The weights of the test."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._core.compiled import pytree, static
from jaxsurv._core.snapshots import ELEMENT, snapshot_of
from jaxsurv._data import timeline as tl
from jaxsurv._errors import InputError
from jaxsurv._options import Ties, TruncationWeight, check_option, choices
from jaxsurv._truncation.deletions import Floor
from jaxsurv._truncation.tables.terms import Function, Power, ScoreTest, Terms
from jaxsurv._wording import option
from jaxsurv.copulas import Copula
from jaxsurv.copulas._builtin import CLAYTON, FRANK, INDEPENDENCE
from jaxsurv.copulas._copula import family_from

WeightOption = TruncationWeight | float | Array | Copula | Callable[[Array], Array]

# n ** rho must stay within float64.
_LARGEST_RHO = 30


@pytree
class Weight:
    """A weight of the test. Gehan's and Clayton's make no use of the censoring curve."""

    terms: Power | Function | ScoreTest
    uses_censoring: bool = static(default=True)

    @property
    def floor(self) -> Floor:
        """How the censoring curve is estimated."""
        return () if self.uses_censoring else None

    def sizes(self, line: tl.Timeline) -> Array:
        """What a risk set is divided by to give v, under assumption A."""
        return tl.sizes(line, 0.0 if self.uses_censoring else jnp.inf)

    def on(self, line: tl.Timeline) -> Terms:
        """The terms, with their nuisance parameters estimated from a sample."""
        if isinstance(self.terms, ScoreTest):
            return replace(self.terms, log_c=tl.log_inclusion(line), n=line.n)
        return self.terms

    def largest(self, line: tl.Timeline, size: Array) -> Array:
        """The largest weight among the tables of everyone at risk at an event."""
        return jnp.abs(self.on(line).at(jnp.where(line.events > 0, line.risk, 0.0), size)[0]).max()


def weight_from(given: WeightOption | Weight) -> Weight:
    """The weight that a user's argument stands for."""
    if isinstance(given, Weight):
        return given
    if isinstance(given, str):
        also = "a number rho, a jaxsurv.Copula or a function of v"
        check_option("weight", given, TruncationWeight, also)
        if given == "gehan":
            return Weight(Power(1.0, exactly=1), uses_censoring=False)
    if isinstance(given, str | Copula):
        family = family_from(given)
        if family in (CLAYTON, FRANK):
            return weight_from(float(family is FRANK))
        if family.n_parameters != 1 or family is INDEPENDENCE:
            raise InputError(f"weight={given!r} gives no score test. Use a one-parameter family.")
        return Weight(ScoreTest(family, family.null, 0.0, 1.0))
    if callable(given):
        return Weight(Function(snapshot_of("weight", given, [ELEMENT])))
    if isinstance(given, jax.core.Tracer) and given.ndim == 0:
        return Weight(Power(given.astype(float)))
    number = np.asarray(given)
    if number.ndim or number.dtype.kind not in "fiu" or not abs(number) <= _LARGEST_RHO:
        raise InputError(
            f"{option('weight', given)} is not an option. Use one of "
            f"{', '.join(choices(TruncationWeight))}, a number rho within +-{_LARGEST_RHO}, a "
            "jaxsurv.Copula or a function of v."
        )
    rho = float(number)
    return Weight(Power(rho, int(rho) if rho in (0, 1) else None), uses_censoring=rho != 0)


def check_ties(ties: str, weight: Weight, residual: bool) -> None:
    """Refuse average scores where an event's tables are no run; ``residual`` is assumption B."""
    check_option("ties", ties, Ties)
    if ties == "average" and not weight.terms.has_runs:
        raise InputError(
            "ties='average' needs a weight that is known to be smooth: a name, a number rho or a "
            "jaxsurv.Copula. Use one of those, or ties='table' with your function."
        )
    if ties == "average" and residual and weight.uses_censoring:
        raise InputError(
            f"{option('ties', 'average')} does not go with this weight under "
            f"{option('censoring', 'residual')}, where v depends on the entry times themselves. "
            "Use Clayton's or Gehan's weight, which hold under both assumptions, or "
            f"{option('ties', 'table')}."
        )
