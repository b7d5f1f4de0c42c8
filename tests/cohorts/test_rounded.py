"""The rounded rule and tied censorings: against literal versions, and under a true null."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given

import jaxsurv
from jaxsurv import BoundaryWarning, InputError, functional, simulate
from jaxsurv._data import prepared
from jaxsurv.datasets import load_channing
from tests.references import truncation as reference
from tests.samples import cohort, jitted, padded, small_truncated, truncated

quietly = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")
TESTS = (jaxsurv.quasi_independence_test, jaxsurv.conditional_kendall_test)


def assert_is_the_mean_of_two_orders(found, sample, weight):
    one = partial(reference.statistic, weight=weight, boundary="open")
    literal = partial(reference.over_orders, one, end=reference.end_of_follow_up(*sample))
    stderr = reference.jackknife(literal, *sample, "open")
    assert found.statistic == pytest.approx(literal(*sample), rel=1e-9, abs=1e-12)
    assert np.isnan(found.z) if stderr < 1e-11 else found.stderr == pytest.approx(stderr, rel=1e-9)


@quietly
@pytest.mark.parametrize("weight", ["clayton", "frank", "gumbel", "gehan"])
@given(small_truncated())
def test_the_test_equals_brute_force(weight, sample):
    found = jaxsurv.quasi_independence_test(*sample, weight=weight, boundary="rounded")
    assert_is_the_mean_of_two_orders(found, sample, weight)


@quietly
@pytest.mark.usefixtures("no_dense_tables", "x64")
@given(small_truncated())
def test_the_rank_engine_and_the_twin_equal_brute_force(sample):
    options, (columns, mask) = dict(weight=0.5, boundary="rounded"), padded(*sample)
    twin = jitted(functional.quasi_independence, **options)(*columns, mask=mask)
    for found in twin, jaxsurv.quasi_independence_test(*sample, **options):
        assert_is_the_mean_of_two_orders(found, sample, 0.5)


@quietly
@pytest.mark.heavy
@pytest.mark.usefixtures("x64")
def test_a_large_sample_outgrows_its_slots_in_the_second_order():
    x, z, d = truncated(0, 20_000, grid=100)
    one = partial(jaxsurv.quasi_independence_test, boundary="open")
    literal = reference.over_orders(lambda *sample: one(*sample).statistic, x, z, d)
    assert one(x, z, d, boundary="rounded").statistic == pytest.approx(literal, rel=1e-9)


@quietly
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("boundary", "tied_censoring", "share"),
    [("closed", "after", 1), ("open", "after", 1), ("rounded", None, 0.5)],
)
@given(small_truncated())
def test_kendall_equals_brute_force(boundary, tied_censoring, share, sample):
    end = reference.end_of_follow_up(*sample)
    literal = partial(reference.kendall, boundary=boundary, tied_share=share, end=end)
    tau, pairs, tsai, martin_betensky = literal(*sample)
    jackknife = (pairs * reference.jackknife(lambda *s: literal(*s)[0], *sample, boundary)) ** 2
    options, (columns, mask) = (
        dict(boundary=boundary, tied_censoring=tied_censoring),
        padded(*sample),
    )
    twin = jitted(functional.conditional_kendall, **options)(*columns, mask=mask)
    everyday = partial(jaxsurv.conditional_kendall_test, *sample, **options)
    for found, variance in (
        (twin, martin_betensky),
        (everyday(), martin_betensky),
        (everyday(variance="tsai"), tsai),
        (everyday(variance="jackknife"), jackknife),
    ):
        if pairs and variance > 1e-12:
            assert found.statistic == pytest.approx(tau, abs=1e-12)
            assert found.stderr == pytest.approx(np.sqrt(variance) / pairs, rel=1e-9)
        else:
            assert np.isnan(found.z)


def test_the_channing_men_with_censorings_after_events():
    men = dict(data=load_channing().query("sex == 'male'"), tied_censoring="after")
    z = [
        jaxsurv.conditional_kendall_test("entry", "time", "event", **men, variance=name).z
        for name in ("tsai", "martin-betensky")
    ]
    assert z == pytest.approx([2.029731, 2.045000], abs=5e-7)
    with pytest.raises(InputError, match="does not apply"):
        jaxsurv.conditional_kendall_test("entry", "time", "event", **men, boundary="rounded")


@given(small_truncated())
def test_the_quick_gaps_are_those_of_kendalls_score(sample):
    def score(boundary, share):
        tau, pairs, *_ = reference.kendall(*sample, boundary, share)
        return tau * pairs

    closed = prepared.ranked(*sample)
    for summary, gap, boundary, expected in (
        (closed.summary, "entry", "closed", score("closed", 1) - score("open", 1)),
        (closed.opened().summary, "censoring", "open", score("open", 1) - score("open", 0.5)),
    ):
        assert getattr(summary.gaps, gap) == pytest.approx(expected, abs=1e-10)
        assert summary.gaps.variance == pytest.approx(reference.kendall(*sample, boundary)[2])


@quietly
@pytest.mark.usefixtures("x64")
def test_the_published_fit_is_the_mean_of_two_orders():
    sample, at = truncated(11, 60, grid=8, dependence=0.4, censoring=0.8), 0.62
    options = dict(boundary="rounded", censoring="independent")
    found = jaxsurv.fit_truncation_copula(*sample, accept="thin_start", **options)
    near, seen = (found.log_alpha, found.c), reference.seen_per_kept(*sample)
    end = reference.end_of_follow_up(*sample)
    one = partial(
        reference.fit, family="clayton", method="likelihood", near=near, at=at, boundary="open"
    )

    def literal(*sample):
        def with_log_c(*sample):
            values = one(*sample)
            return np.array([values[0], np.log(values[1]), *values[2:4]])

        values = reference.over_orders(with_log_c, *sample, end)
        return np.array([values[0], seen * np.exp(values[1]), *values[2:]])

    curves = found.survival, found.entry_cdf
    assert [*near, *(x(at) for x in curves)] == pytest.approx(literal(*sample), rel=1e-9)
    errors = [found.log_alpha_stderr, found.c_stderr, *(x.stderr(at) for x in curves)]
    assert errors == pytest.approx(reference.jackknife(literal, *sample, "open"), rel=1e-6)
    twin = jitted(functional.truncation_copula, variance="jackknife", **options)(*sample)
    assert [twin.log_alpha, twin.c, twin.log_alpha_stderr, twin.c_stderr] == pytest.approx(
        [*near, *errors[:2]], rel=1e-6
    )
    assert twin.survival[:9] == pytest.approx(found.survival(twin.exit_times[:9]))

    def loglik(*sample, boundary="open"):
        given = options | {"boundary": boundary}
        return jaxsurv.select_copula(*sample, candidates="clayton", **given).loglik["clayton"]

    assert loglik(*sample, boundary="rounded") == pytest.approx(
        reference.over_orders(loglik, *sample)
    )


@pytest.mark.heavy
@pytest.mark.simulation
def test_the_rounded_rule_holds_its_level_where_the_open_rule_does_not():
    def replicate(key):
        sample = simulate.cohort(key, 2000, "age", resolution=1.0)
        return {
            "open": functional.conditional_kendall(
                *sample, boundary="open", tied_censoring="after"
            ),
            "kendall": functional.conditional_kendall(*sample, boundary="rounded"),
            "clayton": functional.quasi_independence(*sample, boundary="rounded"),
        }

    study = simulate.run(replicate, 300, seed=0, progress=False)
    size = {name: study.rejection_rate(f"{name}.pvalue").value for name in study.results}
    assert size["open"] > 0.2
    assert max(size["kendall"], size["clayton"]) < 0.09  # three Monte Carlo errors above 5%


@pytest.mark.parametrize("boundary", ["closed", "open"])
@pytest.mark.parametrize(
    "method",
    [
        *TESTS,
        partial(jaxsurv.lynden_bell, censoring="residual"),
        partial(jaxsurv.fit_truncation_copula, censoring="residual"),
        partial(jaxsurv.select_copula, censoring="residual", candidates="clayton"),
    ],
)
def test_every_method_advises_the_rounded_rule_where_it_matters(method, boundary):
    sample = cohort(0, 2000, "prevalent", resolution=0.4)
    published = {"tied_censoring": "omit"} if method is TESTS[1] else {}
    with pytest.warns(BoundaryWarning) as caught:
        found = method(*sample, boundary=boundary, **published)
    assert "Pass boundary='rounded'" in str(caught[0].message)
    assert len(caught) == 1 + bool(published)  # omitting tied censorings has a warning of its own
    assert caught[0].filename == __file__
    assert str(caught[0].message) in found.cautions
    assert method(*sample).cautions == ()


def test_the_details_give_the_z_of_each_rule():
    sample = cohort(0, 2000, "age", resolution=1.0)
    rounded = jaxsurv.quasi_independence_test(*sample, boundary="rounded")
    with pytest.warns(BoundaryWarning, match="The rounded rule would move z"):
        closed = jaxsurv.quasi_independence_test(*sample, boundary="closed")
    assert closed.details == {"z_open": rounded.details["z_open"], "z_rounded": rounded.z}


@pytest.mark.usefixtures("no_dense_tables")
def test_the_comparison_of_rules_never_breaks_the_work_limit():
    sample = cohort(0, 20_000, "age", resolution=0.2)
    test = partial(jaxsurv.quasi_independence_test, *sample, boundary="open")
    refused, allowed = 1e3, 1e12
    while allowed > 1.001 * refused:
        middle = (refused * allowed) ** 0.5
        try:
            with warnings.catch_warnings(action="ignore"):
                test(max_work=middle)
            allowed = middle
        except jaxsurv.WorkLimitError:
            refused = middle
    with pytest.warns(BoundaryWarning, match="would move z"):
        assert test(max_work=allowed).details == {}


def test_omitted_pairs_are_warned_of_on_discrete_time():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 10, 2000)
    y, limit = x + rng.geometric(0.1, 2000) - 1, x + rng.integers(2, 6, 2000)
    test = partial(jaxsurv.conditional_kendall_test, x, np.minimum(y, limit), y <= limit)
    with pytest.warns(BoundaryWarning) as caught:
        assert test(tied_censoring="omit").pvalue < 0.001
    assert "pass tied_censoring='after'" in str(caught[-1].message)
    assert test(tied_censoring="after").pvalue > 0.05


@pytest.mark.parametrize("test", TESTS)
def test_times_too_coarse_for_the_sample_are_warned_of(test):
    sample = cohort(0, 100_000, "age", resolution=1.0)
    with pytest.warns(BoundaryWarning, match="too coarse"):
        test(*sample, boundary="rounded")


@pytest.mark.parametrize("method", [*TESTS, partial(jaxsurv.lynden_bell, censoring="residual")])
def test_whole_entries_beside_exact_exits_are_refused(method):
    x, z, d = cohort(0, 20_000, "age")
    with pytest.raises(jaxsurv.DoubtError, match="add 1 to them"):
        method(np.floor(x), z, d)
    x, z, d = cohort(0, 2000, "age")  # too few to show it clearly
    with pytest.warns(BoundaryWarning, match="add 1 to them"):
        method(np.floor(x), z, d)


@quietly
def test_entering_at_the_next_birthday_cures_whole_entries():
    x, z, d = cohort(0, 100_000, "age")
    test = partial(jaxsurv.quasi_independence_test, weight="gehan")
    assert abs(test(np.floor(x), z, d, accept="mixed_precision").z) > 4
    stays = z >= np.floor(x) + 1
    assert abs(test(np.floor(x[stays]) + 1, z[stays], d[stays]).z) < 2.5


@pytest.mark.usefixtures("x64")
def test_the_twins_export_for_cuda():
    def twins(*sample):
        options = dict(boundary="rounded", censoring="residual")
        return (
            functional.quasi_independence(*sample, boundary="rounded"),
            functional.lynden_bell(*sample, **options),
            functional.select_copula(*sample, candidates="frank", **options),
            functional.truncation_copula(*sample, variance="jackknife", **options),
        )

    batch = (np.stack([x, x]) for x in cohort(0, 30, "age"))
    exported = jax.export.export(jax.jit(jax.vmap(twins)), platforms=["cuda"])(*batch)
    assert "callback" not in exported.mlir_module()
