"""The rules that tie the options of Cox's fit together."""

from jaxsurv._errors import InputError
from jaxsurv._options import CoxFitTies, CoxVariance, check_option
from jaxsurv._regression.entry_test.options import DEFAULT_DF
from jaxsurv._regression.model.score import Options
from jaxsurv._wording import option


def resolve(
    ties: CoxFitTies, variance: CoxVariance | None, clustered: bool, weighted: bool
) -> Options:
    """Check the options of the everyday call and of the twin."""
    check_option("ties", ties, CoxFitTies)
    check_option("variance", variance, CoxVariance | None)
    if variance == "model" and (clustered or weighted):
        other = option("cluster" if clustered else "sampling_weights")
        raise InputError(
            f"{option('variance', 'model')} is wrong with {other}. Leave out one of the two."
        )
    return Options(DEFAULT_DF, "rank", ties, clustered or weighted or variance == "robust")
