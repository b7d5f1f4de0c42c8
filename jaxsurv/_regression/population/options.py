"""The options of the population's curve."""

from jaxsurv._options import Boundary, CoxFitTies
from jaxsurv._regression.calls import cox
from jaxsurv._regression.cox.score import ModelOptions


def resolve(
    ties: CoxFitTies | None, boundary: Boundary, clustered: bool, weighted: bool
) -> ModelOptions:
    """Check the options of the everyday call and of the twin."""
    usual: CoxFitTies = "efron" if boundary == "rounded" else "breslow"
    ties = usual if ties is None else ties
    return cox.Options(ties=ties, has_clusters=clustered, has_sampling_weights=weighted).of_model
