"""Coverage and size of the methods for effects, in designs that keep or break their assumptions."""

import numpy as np
from scipy.stats import norm

import jaxsurv
from benchmarks.calibrating import Calibration, covers, generator, has, main

# The hazard is RATE exp(EFFECT w), and a share SHARE of its events are of the first cause.
EFFECT, RATE, SHARE, HORIZON = 0.5, 0.3, 0.4, 3.0
DESIGNS = ("plain", "rounded", "families", "sampled", "dependent")


def draw(rng, n, design, effect=EFFECT):
    """A prevalent cohort in which those with w = 1 enter earlier, and the options for it."""
    size, step = 12 * n, 0.25
    members = 4 if design == "families" else 1
    family = np.arange(size) // members
    w, shared, own = (
        (rng.random(size) < 0.5)[family],
        rng.standard_normal(size)[family],
        rng.standard_normal(size),
    )
    # Families share much of their luck, which leaves each member's own hazard as it is.
    luck = np.sqrt(0.6) * shared + np.sqrt(0.4) * own if design == "families" else own
    life = -norm.logsf(luck) / (RATE * np.exp(effect * w))
    link = 0.3 * (design == "dependent")
    delay = -norm.logsf(link * luck + np.sqrt(1 - link**2) * rng.standard_normal(size))
    entry = np.where(rng.random(size) < 0.25, 0, delay * np.where(w, 1, 2))
    time = np.minimum(life, entry + rng.uniform(2, 6, size))
    event = time == life
    # Those with w = 1 who die are three times as likely to be sampled.
    chance = np.where(w & event, 1, 1 / 3) if design == "sampled" else np.ones(size)
    kept = np.flatnonzero((entry < life) & (rng.random(size) < chance))[:n]
    if design == "rounded":
        entry, time = (np.ceil(x / step) * step for x in (entry, time))
    options = {
        "rounded": {"boundary": "rounded"},
        "families": {"cluster": family[kept]},
        "sampled": {"sampling_weights": 1 / chance[kept]},
    }
    return (entry[kept], time[kept], event[kept]), w[kept], options.get(design, {})


def one_run(key, design, n):
    rng = generator(key)
    sample, w, options = draw(rng, n, design)
    fit, alive = jaxsurv.fit_cox(*sample, covariates=w, **options), np.exp(-RATE * HORIZON)
    found = {
        "hazard ratio": covers(fit.confidence_interval()["x0"], np.exp(EFFECT)),
        "profile's curve": covers(fit.survival({"x0": 0}).confidence_interval(HORIZON), alive),
        "entry flagged": has(fit, "entry_related"),
        "proportional hazards rejected": fit.proportional_hazards_test().pvalue < 0.05,
    }
    found |= dict.fromkeys(["log-rank rejects", "cumulative incidence", "restricted mean"], np.nan)
    if design == "sampled":
        return found
    sample, w, options = draw(rng, n, design, effect=0)
    found["log-rank rejects"] = jaxsurv.logrank_test(*sample, group=w, **options).pvalue < 0.05
    cause = sample[2] * (1 + (rng.random(n) > SHARE))
    risk = jaxsurv.cumulative_incidence(*sample[:2], cause, **options)[1]
    found["cumulative incidence"] = covers(risk.confidence_interval(HORIZON), SHARE * (1 - alive))
    if design in ("plain", "dependent"):
        mean = jaxsurv.lynden_bell(*sample, censoring="residual").survival.restricted_mean(HORIZON)
        found["restricted mean"] = covers(mean.confidence_interval(), (1 - alive) / RATE)
    return found


if __name__ == "__main__":
    designs = {"design": DESIGNS, "n": 500}
    main(__doc__, effects=Calibration("Coverage and size", one_run, 1000, designs))
