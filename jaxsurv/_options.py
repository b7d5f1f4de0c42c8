"""The names that options accept, and the limits that results and reports are judged by.

Free of heavy imports, for the command's help.
"""

from collections.abc import Sequence

from jaxsurv._errors import InputError

ASSOCIATIONS = ("two-sided", "positive", "negative")
HAZARD_ORDERS = ("two-sided", "less", "greater")
MISSING = ("raise", "drop")

BOUNDARIES = ("closed", "open", "rounded")
TIED_CENSORING = ("omit", "after")
TIES = ("table", "average")
TRUNCATION_WEIGHTS = ("clayton", "frank", "gumbel", "gehan")
CENSORING_ASSUMPTIONS = ("independent", "residual")
TRUNCATION_VARIANCES = ("jackknife", "analytic")
KENDALL_VARIANCES = ("martin-betensky", "tsai", "jackknife")
COPULAS = ("clayton", "frank", "gumbel", "independence")
ENTRY_BASES = ("rank", "linear")
COX_TIES = ("efron", "breslow", "exact")
COX_VARIANCES = ("model", "robust")
FIT_METHODS = ("likelihood", "concordance")

# `censoring_test` decides between the assumptions at this level, low because it runs unasked.
CENSORING_LEVEL = 0.01
COHORT_DESIGNS = ("prevalent", "age", "biobank")

EVOLUTIONS = ("luminosity", "log10", "magnitude")
EVOLUTION_BOUNDS = (-10.0, 10.0)
LIMIT_SIDES = ("lower", "upper")
SCALES = ("linear", "log", "exp")
STRUCTURAL_BOUNDS = (-0.99, 20)
DOUBLE_VARIANCES = ("unbiased", "martin-betensky")

CURRENT_STATUS_METHODS = ("residual", "bootstrap", "analytic")
CURRENT_STATUS_WEIGHTS = ("clayton", "frank")
MONITORING = ("common", "independent", "general")

PAIR_COLUMNS = ("time1", "event1", "time2", "event2")
LOGRANK_WEIGHTS = ("logrank", "prentice", "gehan")
LOGRANK_VARIANCES = tuple(f"V{number}" for number in range(1, 11))
INDEPENDENCE_METHODS = ("HP", "SL1", "SL2", "LR1", "LR2")
INDEPENDENCE_WEIGHTS = tuple(f"W{number}" for number in range(1, 7))
JOINT_STATISTICS = ("cvm", "ks")

# A bias of this many standard errors is worth a warning: it raises the size of a 5% test to 8%.
MATTERS = 0.5

# In table cells evaluated: a few minutes on two cores.
MAX_WORK = 2e10
# Ten million rows of ten numbers take about 1,000 MB as text, and a line of a million columns 10.
MAX_FILE_MB, MAX_LINE_MB = 2000.0, 16.0


def left_uncorrected(gap: float) -> float:
    """The rounded rule is right to first order: it leaves a tenth of its gap from the open rule."""
    return abs(gap) / 10


def check_option(name: str, value: object, allowed: Sequence[str | None], also: str = "") -> None:
    """Refuse a value that is not one of the allowed names."""
    if (value is None or isinstance(value, str)) and value in allowed:
        return
    choices = ", ".join(map(repr, allowed)) + (f", or {also}" if also else "")
    raise InputError(f"{name}={value!r} is not an option. Use one of {choices}.")
