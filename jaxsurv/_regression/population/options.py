"""The options of the population's curve."""

from dataclasses import dataclass

from jaxsurv._options import MAX_WORK, Boundary, CoxFitTies
from jaxsurv._regression.calls import cox
from jaxsurv._regression.cox.score import ModelOptions


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call."""

    start: float | None = None
    ties: CoxFitTies | None = None
    boundary: Boundary | None = None
    max_work: float | None = MAX_WORK
    tests_entry: bool = True  # False for a caller that has its own test


def resolve(
    ties: CoxFitTies | None, stated: Boundary | None, clustered: bool, weighted: bool
) -> ModelOptions:
    """The model's options, for the everyday call and for the twin."""
    usual: CoxFitTies = "breslow" if stated in ("closed", "open") else "efron"
    ties = usual if ties is None else ties
    return cox.Options(ties=ties, has_clusters=clustered, has_sampling_weights=weighted).of_model
