"""The types of the options, and the limits that results and reports are judged by.

Free of heavy imports, for the command's help.
"""

from typing import Any, Literal, get_args

from jaxsurv._errors import InputError
from jaxsurv._wording import option

Association = Literal["two-sided", "positive", "negative"]
HazardOrder = Literal["two-sided", "less", "greater"]
Standard = Literal["sample", "population"]
Missing = Literal["raise", "drop"]

Boundary = Literal["closed", "open", "rounded"]
TiedCensoring = Literal["omit", "after"]
Ties = Literal["table", "average"]
TruncationWeight = Literal["clayton", "frank", "gumbel", "gehan"]
Censoring = Literal["independent", "residual"]
TruncationVariance = Literal["jackknife", "analytic"]
KendallVariance = Literal["martin-betensky", "tsai", "jackknife"]
CopulaName = Literal["clayton", "frank", "gumbel", "independence"]
EntryBasis = Literal["rank", "linear"]
CoxTies = Literal["efron", "breslow", "exact"]
CoxFitTies = Literal["efron", "breslow"]
CoxVariance = Literal["model", "robust"]
FitMethod = Literal["likelihood", "concordance"]

# The level of the checks of an assumption, which is low because they run unasked.
UNASKED_LEVEL = 0.01
CohortDesign = Literal[
    "prevalent",
    "age",
    "biobank",
    "registry",
    "volunteers",
    "sick",
    "jump",
    "covariate",
    "trend",
    "frailty",
    "linked",
    "progression",
    "crossing",
    "incident",
]

EvolutionScale = Literal["luminosity", "log10", "magnitude"]
EVOLUTION_BOUNDS = (-10.0, 10.0)
LimitSide = Literal["lower", "upper"]
Scale = Literal["linear", "log", "exp"]
STRUCTURAL_BOUNDS = (-0.99, 20)
DoubleVariance = Literal["unbiased", "martin-betensky"]

CurrentStatusMethod = Literal["residual", "bootstrap", "analytic"]
CurrentStatusWeight = Literal["clayton", "frank"]
Monitoring = Literal["common", "independent", "general"]

PAIR_COLUMNS = ("time1", "event1", "time2", "event2")
LogrankWeight = Literal["logrank", "prentice", "gehan"]
LogrankVariance = Literal["V1", "V2", "V3", "V4", "V5", "V6", "V7", "V8", "V9", "V10"]
IndependenceMethod = Literal["HP", "SL1", "SL2", "LR1", "LR2"]
IndependenceWeight = Literal["W1", "W2", "W3", "W4", "W5", "W6"]
JointStatistic = Literal["cvm", "ks"]

Unit = Literal["days", "months", "years"]
DurationUnit = Literal["days", "weeks", "months", "years"]
DateOrder = Literal["dmy", "mdy"]
DecimalMark = Literal["point", "comma"]

# A bias of this many standard errors is worth a warning: it raises the size of a 5% test to 8%.
MATTERS = 0.5

# In table cells evaluated: a few minutes on two cores.
MAX_WORK = 2e10
# Lower for a report, since it runs many analyses.
REPORT_MAX_WORK = 2e9
# Ten million rows of ten numbers take about 1,000 MB as text, and a line of a million columns 10.
MAX_FILE_MB, MAX_LINE_MB = 2000.0, 16.0


def left_uncorrected(gap: float) -> float:
    """What a first-order correction may miss, taken as a tenth of the ``gap`` it closes."""
    return abs(gap) / 10


def check_option(name: str, value: object, allowed: Any, also: str = "") -> None:
    """Refuse a value that is not in ``allowed``: a ``Literal`` type, which may admit None."""
    names = choices(allowed)
    if (value is None or isinstance(value, str)) and value in names:
        return
    listed = ", ".join(map(repr, names)) + (f", or {also}" if also else "")
    raise InputError(f"{option(name, value)} is not an option. Use one of {listed}.")


def choices(allowed: Any) -> tuple[Any, ...]:
    """The values of a ``Literal`` type, or of a union of them with None."""
    if allowed is type(None):
        return (None,)
    parts = get_args(allowed)
    return tuple(x for part in parts for x in choices(part)) if parts else (allowed,)
