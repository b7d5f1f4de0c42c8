"""``jaxsurv transformation``."""

from argparse import Namespace

import jaxsurv
from jaxsurv._cli import transformed
from jaxsurv._cli.cohort import read_cohort
from jaxsurv._cli.loading import Data
from jaxsurv._cli.report import Section, axis_label, silenced
from jaxsurv._options import CENSORING_LEVEL
from jaxsurv._results.display import p_equals


def read(options: Namespace) -> Data:
    """A cohort, as for ``jaxsurv truncation``."""
    options.right_truncated = False
    options.start = options.covariates = options.categorical = options.cluster = None
    return read_cohort(options)


def analyse(data: Data, options: Namespace) -> Section:
    """The structural model, unless censoring makes it invalid."""
    columns = (options.entry, options.time, options.event)
    fit = jaxsurv.fit_transformation(
        *columns, scale=options.scale, **transformed.fit_options(data, options)
    )
    withheld = None
    if fit.n_events != fit.n:
        with silenced():
            test = jaxsurv.censoring_test(
                *columns, data=data.columns, case_weights=data.counts, boundary=options.boundary
            )
        if test.pvalue < CENSORING_LEVEL:
            withheld = (
                f"Censoring is related to entry ({p_equals(test.pvalue)}), so this model is "
                "invalid and its estimates must not be quoted. Use `jaxsurv truncation`, which "
                "allows for that."
            )
    departure, label = (
        f"dependence between {options.entry!r} and {options.time!r}",
        axis_label(options.time, data, options),
    )
    return transformed.section(
        fit, data, departure, f"corrected median of {options.time!r}", label, withheld
    )
