"""Coverage of standardised differences and absolute risks, in a confounded, truncated cohort."""

from functools import cache

import numpy as np

import jaxsurv
from benchmarks.calibrating import Calibration, covers, generator, main

AT, STEP = 3.0, 0.25


def rates(treated, age):
    """Those of the event and of a competing one."""
    return 0.15 * np.exp(0.6 * age - 0.5 * treated), 0.1 * np.exp(0.8 * age + 0.2 * treated)


def gain(age):
    """What treatment adds to the chance of being free of both by then."""
    return np.exp(-sum(rates(1, age)) * AT) - np.exp(-sum(rates(0, age)) * AT)


@cache
def population_gain():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return gain(nodes) @ weights / weights.sum()


def draw(rng, n, design):
    """The old are treated more often, and a quarter enter at once."""
    age = rng.standard_normal(3 * n)
    treated = rng.logistic(size=3 * n) < age
    lives = rng.exponential(1 / np.array(rates(treated, age)))
    entry = rng.uniform(0, 3, 3 * n) * (rng.random(3 * n) < 0.75)
    time = np.minimum(lives.min(axis=0), entry + rng.uniform(2, 6, 3 * n))
    cause = np.where(time == lives.min(axis=0), 1 + lives.argmin(axis=0), 0)
    kept = np.flatnonzero(entry < time)[:n]
    if design == "rounded":
        entry, time = (np.ceil(x / STEP) * STEP for x in (entry, time))
    return entry[kept], time[kept], cause[kept], dict(treated=1 * treated[kept], age=age[kept])


def one_sample(key, n, design="exact"):
    entry, time, cause, data = draw(generator(key), int(n), design)
    boundary = "rounded" if design == "rounded" else None
    fit = jaxsurv.fit_cox(
        entry, time, cause > 0, formula="treated * age", data=data, boundary=boundary
    )
    found = {}
    for over, truth in ("sample", gain(data["age"]).mean()), ("population", population_gain()):
        treated, untreated = (fit.standardised({"treated": x}, over=over) for x in (1, 0))
        found[f"Difference in the {over}"] = covers(
            (treated - untreated).confidence_interval(AT), truth
        )
    fit = jaxsurv.fit_competing_cox(entry, time, cause, covariates=data, boundary=boundary)
    risks = [fit.incidence({"treated": x, "age": 1})[1] for x in (1, 0)]
    truths = [a / (a + b) * -np.expm1(-(a + b) * AT) for a, b in (rates(1, 1), rates(0, 1))]
    found["Absolute risk"] = covers(risks[0].confidence_interval(AT), truths[0])
    gap = (risks[0] - risks[1]).confidence_interval(AT)
    return found | {"Difference in risk": covers(gap, truths[0] - truths[1])}


if __name__ == "__main__":
    designs = {"design": ["exact", "rounded"], "n": [300, 2000]}
    main(__doc__, coverage=Calibration("Coverage", one_sample, 1000, designs))
