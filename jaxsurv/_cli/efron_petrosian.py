"""``jaxsurv efron-petrosian``."""

from argparse import Namespace

import numpy as np

import jaxsurv
from jaxsurv._cli import transformed
from jaxsurv._cli.loading import Data, Roles, load, require_flags
from jaxsurv._cli.report import Section, axis_label
from jaxsurv._errors import InputError


def read(options: Namespace) -> Data:
    """The values, their limits and the redshifts."""
    require_flags(options, "value", "limit", "redshift")
    if options.transform is None:
        raise InputError(
            "Say what the values are, with --transform luminosity, log10 or magnitude."
        )
    if options.value == options.limit:
        raise InputError("--value and --limit name the same column. Name two.")
    is_upper = options.side == "upper" or (
        options.side is None and options.transform == "magnitude"
    )
    roles = Roles(
        [options.value, options.limit],
        covariates=[options.redshift],
        infinite={options.limit: np.inf if is_upper else -np.inf},
        may_be_censored=False,
    )
    return load(options, roles)


def analyse(data: Data, options: Namespace) -> Section:
    """The evolution, and the distribution without it."""
    fit = jaxsurv.efron_petrosian(
        options.value,
        options.limit,
        options.redshift,
        transform=options.transform,
        side=options.side,
        **transformed.fit_options(data, options),
    )
    median = f"median of {options.value!r} at redshift 0, within the survey's reach,"
    label = axis_label(f"{options.value} at redshift 0", data, options)
    return transformed.section(fit, data, "evolution as (1 + redshift)^k", median, label)
