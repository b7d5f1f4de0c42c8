"""Level, bias and coverage on cohorts as studies collect them, failures included."""

import argparse
import math
import warnings
from functools import partial

import jax
import numpy as np

import jaxsurv
from benchmarks.harness import table_header, table_row
from jaxsurv import functional, simulate

# A year of age, or a twelfth of the mean time to entry.
RESOLUTIONS = {"prevalent": 1 / 12, "age": 1.0, "biobank": 1.0}
WEIGHTS = ("clayton", "frank", "gumbel", "gehan")
# Design, family, log alpha.
MODELS = [
    ("prevalent", "clayton", -0.51),
    ("prevalent", "clayton", 0.4),
    ("prevalent", "frank", 2.3),
    ("prevalent", "frank", 0.0),
    ("prevalent", "frank", -2.0),
    ("age", "clayton", -0.22),
    ("age", "frank", 2.3),
    ("biobank", "clayton", -0.22),
    ("biobank", "frank", 2.3),
]
# The biobank's follow-up ends before its median, so its curve is read at 75.
BIOBANK_AT, BIOBANK_SURVIVAL = 75.0, math.exp(-0.4 * (math.exp(-0.5) - math.exp(-4)))


def draw(runs, n, design, seed, **options):
    """The samples of a design, one at a time."""
    sampler = jax.jit(partial(simulate.cohort, n=n, design=design, **options))
    for run in range(runs):
        with jax.enable_x64(True):
            sample = jax.device_get(sampler(jax.random.fold_in(jax.random.key(seed), run)))
        yield sample


def share(flags):
    return f"{np.mean(flags):.1%}" if len(flags) else "none"


def levels(runs, n=2000):
    print(f"\nSize at 5%, from {runs:,} null samples of {n:,} with rounded times")
    table_header("Design", "Rule", *map(str.capitalize, WEIGHTS), "Kendall", "Failed")
    tests = [partial(jaxsurv.quasi_independence_test, weight=weight) for weight in WEIGHTS]
    for seed, (design, resolution) in enumerate(RESOLUTIONS.items()):
        samples = list(draw(runs, n, design, seed, resolution=resolution))
        rounded = [
            [test(*x, boundary="rounded") for test in (*tests, jaxsurv.conditional_kendall_test)]
            for x in samples
        ]
        z = {
            "rounded": [[x.z for x in each] for each in rounded],
            "open": [[x.details.get("z_open", x.z) for x in each] for each in rounded],
        }
        for rule, values in z.items():
            rejects = np.abs(values) > 1.959964
            table_row(design, rule, *map(share, rejects.T), str(np.isnan(values).any(axis=1).sum()))


def on_discrete_time(key, n):
    """Entry in one of 10 steps, a hazard of 0.1 a step, and a follow-up of 2 to 5 steps."""
    keys = jax.random.split(key, 3)
    # The lifetime has no memory, so under independence it can be counted from entry.
    entry = jax.random.randint(keys[0], (n,), 0, 10)
    failure = entry + jax.random.geometric(keys[1], 0.1, (n,)) - 1
    limit = entry + jax.random.randint(keys[2], (n,), 2, 6)
    sample = entry, jax.numpy.minimum(failure, limit), failure <= limit
    return {
        rule: functional.conditional_kendall(*sample, tied_censoring=rule)
        for rule in ("omit", "after")
    }


def discrete(runs):
    print(f"\nSize of Kendall's test at 5%, from {runs:,} null samples on truly discrete time")
    table_header("n", "omit", "after", "Failed")
    for n in (300, 2000):
        study = simulate.run(partial(on_discrete_time, n=n), runs, seed=n, progress=False)
        sizes = (study.rejection_rate(f"{rule}.pvalue").value for rule in ("omit", "after"))
        table_row(f"{n:,}", *(f"{size:.1%}" for size in sizes), str(study.n_failed))


def censoring(runs, n=1000):
    print(f"\ncensoring_test at 1%, from {runs:,} samples of {n:,}")
    table_header("Design", "Rejects")
    samplers = {"independent censoring": partial(simulate.truncated, censoring_rate=0.5)}
    samplers |= {design: partial(simulate.cohort, design=design) for design in RESOLUTIONS}
    for name, sampler in samplers.items():

        def replicate(key, sampler=sampler):
            return functional.censoring(*sampler(key, n))

        study = simulate.run(replicate, runs, seed=0, progress=False)
        table_row(name, f"{study.rejection_rate(level=0.01).value:.1%}")


def judged(sample, family, truth, at, survival, **options):
    """A fit's errors in log alpha, c and S; whether their intervals cover; and if it warned."""
    fit = jaxsurv.fit_truncation_copula(*sample, copula=family, accept="thin_start", **options)
    if not fit.converged or not np.isfinite(fit.log_alpha_stderr):
        return [np.nan] * 8
    true = np.array([math.log(truth.alpha), truth.c, survival])
    ends = np.array(
        [
            fit.confidence_interval(),
            fit.confidence_interval("c"),
            fit.survival.confidence_interval(at),
        ]
    )
    errors = np.array([fit.log_alpha, fit.c, fit.survival(at)]) - true
    covers = (ends[:, 0] <= true) & (true <= ends[:, 1])
    return [*errors, *covers, bool(fit.reason or fit.cautions), errors[0] / fit.log_alpha_stderr]


def each_model(runs, n, rounded=False, **options):
    for seed, (design, family, log_alpha) in enumerate(MODELS):
        model = dict(copula=family, alpha=math.exp(log_alpha))
        truth = simulate.cohort_truth(design, **model)
        at, survival = (
            (BIOBANK_AT, BIOBANK_SURVIVAL) if design == "biobank" else (truth.median, 0.5)
        )
        if rounded:
            step = RESOLUTIONS[design]
            # The curve at a recorded time is survival to the end of its step.
            end = round(at / step) * step
            at, survival = end - step / 2, true_survival(design, end)
            model["resolution"], options["boundary"] = step, "rounded"
        samples = draw(runs, n, design, 100 + seed, **model)
        found = np.array([judged(x, family, truth, at, survival, **options) for x in samples])
        yield f"{design}, {family.capitalize()}, {log_alpha:g}", found[~np.isnan(found[:, 0])]


def true_survival(design, time):
    if design == "prevalent":
        return math.exp(-time / 2)
    first, hazard = (50, 0.05) if design == "age" else (40, 0.04)
    return math.exp(-10 * hazard * (math.exp(0.1 * (time - 80)) - math.exp(0.1 * (first - 80))))


def coverage(runs, censoring, n=1000):
    print(f'\ncensoring="{censoring}", from {runs:,} samples of {n:,}')
    table_header(
        "Design, family, log alpha",
        "Bias: log alpha, c, S",
        "Coverage: log alpha, c, S",
        "Warned",
        "Coverage unwarned: log alpha, S",
        "Failed",
    )
    for name, found in each_model(runs, n, censoring=censoring):
        unwarned = found[found[:, 6] == 0]
        table_row(
            name,
            ", ".join(f"{x:+.3f}" for x in found[:, :3].mean(axis=0)),
            ", ".join(map(share, found[:, 3:6].T)),
            share(found[:, 6]),
            ", ".join(map(share, unwarned[:, [3, 5]].T)),
            str(runs - len(found)),
        )


def accuracy(runs, rounded, n=100_000):
    times = "rounded" if rounded else "continuous"
    print(f'\ncensoring="residual", {times} times: the largest errors in {runs} samples of {n:,}')
    table_header("Design, family, log alpha", "log alpha, in standard errors", "c", "S", "Failed")
    for name, found in each_model(runs, n, rounded, censoring="residual"):
        worst = np.abs(found).max(axis=0, initial=0)
        table_row(
            name, f"{worst[7]:.1f}", *(f"{x:.3f}" for x in worst[1:3]), str(runs - len(found))
        )


PARTS = {
    "levels": lambda scale: levels(int(2000 * scale)),
    "discrete": lambda scale: discrete(int(4000 * scale)),
    "frank": lambda scale: residual_frank(int(1000 * scale)),
    "censoring": lambda scale: censoring(int(2000 * scale)),
    "residual": lambda scale: coverage(int(400 * scale), "residual"),
    "published": lambda scale: coverage(int(100 * scale), "independent"),
    "large": lambda scale: [accuracy(max(int(5 * scale), 1), rounded) for rounded in (False, True)],
}


def residual_frank(runs):
    print(f"\nSize at 5% of Frank's weight with censoring='residual', from {runs:,} null samples")
    table_header("Design", "n = 200", "n = 500")
    test = partial(jaxsurv.quasi_independence_test, weight="frank", censoring="residual")
    for seed, design in enumerate(RESOLUTIONS):
        sizes = (
            share([test(*x).pvalue < 0.05 for x in draw(runs, n, design, seed)]) for n in (200, 500)
        )
        table_row(design, *sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=PARTS, help="default: all")
    parser.add_argument(
        "--scale", type=float, default=1.0, help="multiplies the numbers of samples"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxsurv.JaxsurvWarning)  # they are counted instead
    for part in options.part or PARTS:
        PARTS[part](options.scale)


if __name__ == "__main__":
    main()
