"""The options of the population's curve."""

from jaxsurv._options import Boundary, CoxFitTies
from jaxsurv._regression.cox.options import resolve as resolve_cox
from jaxsurv._regression.model.score import Options


def resolve(
    ties: CoxFitTies | None, boundary: Boundary, clustered: bool, weighted: bool
) -> Options:
    """Check the options of the everyday call and of the twin."""
    usual: CoxFitTies = "efron" if boundary == "rounded" else "breslow"
    return resolve_cox(usual if ties is None else ties, None, clustered, weighted)
