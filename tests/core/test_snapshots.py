"""A user's function is read at every call, and its compiled code does not pile up."""

import gc
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv
from jaxsurv import functional, simulate
from jaxsurv._core import compiled
from jaxsurv._core import snapshots as program_keys
from jaxsurv._core.snapshots import NUMBER, snapshot
from jaxsurv.copulas._copula import family_from
from tests.samples import truncated

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning"),
]
X, Z, D = SAMPLE = truncated(11, 24, grid=12, dependence=0.4)
STATUS = np.column_stack([D, X > 0.3])
twin_test = partial(functional.quasi_independence, boundary="closed")


def generator(power):
    return lambda t, alpha: (-jnp.log(t)) ** (alpha ** power())


def family(power):
    return jaxsurv.Copula(generator(power), independence=1, bounds=(1, 9))


# For each place that takes a function: how to make one that reads a number, and how to use it.
USES = {
    "weight": (
        lambda x: lambda v: v ** x(),
        lambda f: jaxsurv.quasi_independence_test(*SAMPLE, weight=f).z,
    ),
    "weight of the twin": (
        lambda x: lambda v: v ** x(),
        lambda f: twin_test(*SAMPLE, weight=f, variance="analytic").z,
    ),
    "method": (
        lambda x: lambda v, risk, theta: risk ** x(),
        lambda f: jaxsurv.fit_truncation_copula(*SAMPLE, method=f, variance=None).log_alpha,
    ),
    "current-status weight": (
        lambda x: lambda a, b: (a * b) ** x(),
        lambda f: jaxsurv.current_status_test(Z, STATUS, weight=f).z,
    ),
    "current-status weight of the twin": (
        lambda x: lambda a, b: (a * b) ** x(),
        lambda f: functional.current_status(Z, STATUS, weight=f).z,
    ),
    "generator": (
        family,
        lambda f: jaxsurv.quasi_independence_test(*SAMPLE, weight=f, variance="analytic").statistic,
    ),
    "generator's tau": (family, lambda f: f.tau(2.0)),
    "simulate.run": (
        lambda x: lambda key: simulate.truncated(key, 5, tau=x() / 4).time,
        lambda f: simulate.run(f, 2, seed=0, progress=False).results.sum(),
    ),
}


@pytest.mark.parametrize("use", USES)
def test_a_function_that_reads_a_changed_variable_gives_todays_answer(use):
    (make, call), value = USES[use], 0.5
    function = make(lambda: value)
    before = float(call(function))
    value = 2.0
    assert float(call(function)) == float(call(make(lambda: 2.0))) != before


def test_a_change_deep_inside_a_function_is_seen():
    table = np.array([1.0, 2.0])

    def look_up(v):
        return jax.lax.cond(v > 0, lambda: jnp.asarray(table.copy())[0] * scale, lambda: v)

    scale, run = 1.0, jax.jit(lambda function: function(1.0))
    assert run(snapshot(look_up, NUMBER)) == 1
    table[0], scale = 3.0, 5.0
    assert run(snapshot(look_up, NUMBER)) == 15


def test_a_weight_may_count_on_an_array_and_on_one_that_is_changed_in_place():
    powers = np.array([1.0, 9.0])
    weight = jax.vmap(lambda v: v ** jnp.asarray(powers)[0])
    for power in 1.0, 0.5:
        powers[0] = power
        found, expected = (
            jaxsurv.quasi_independence_test(*SAMPLE, weight=x, variance="analytic")
            for x in (weight, power)
        )
        assert found.z == pytest.approx(expected.z, rel=1e-9)


def with_rule(kind, slope):
    """The square, with a custom derivative that is right if ``slope()`` is 2."""
    if kind == "vjp":
        square = jax.custom_vjp(lambda v: v * v)
        square.defvjp(lambda v: (square(v), v), lambda v, change: (slope() * v * change,))
        return square
    square = jax.custom_jvp(lambda v: v * v)
    square.defjvps(lambda change, _, v: slope() * v * change)
    return jax.jit(square) if kind == "jvp under jit" else square


@pytest.mark.parametrize("kind", ["jvp", "jvp under jit", "vjp"])
def test_a_corrected_derivative_rule_is_used_and_an_unchanged_one_is_not_compiled_again(kind):
    derivative = jax.jit(lambda function: jax.grad(function)(3.0))
    wrong, right, again = (
        snapshot(with_rule(kind, lambda x=x: x), NUMBER) for x in (5.0, 2.0, 2.0)
    )
    assert (derivative(wrong), derivative(right)) == (15, 6)
    assert again.program == right.program


def test_a_rule_within_a_rule_is_seen():
    def cube(slope):
        function, square = jax.custom_jvp(lambda v: v**3), with_rule("jvp", lambda: slope)
        function.defjvps(lambda change, _, v: 3 * square(v) * change)
        return snapshot(function, NUMBER)

    second = jax.jit(lambda function: jax.grad(jax.grad(function))(1.0))
    assert (second(cube(5.0)), second(cube(2.0))) == (15, 6)


def test_a_corrected_rule_reaches_a_twins_gradient():
    def gradient(weight):
        def statistic(counts):
            options = dict(weight=weight, variance="analytic", case_weights=counts)
            return twin_test(*SAMPLE, **options).statistic

        return jax.grad(statistic)(np.full(24, 1.5))

    wrong, right = (gradient(with_rule("jvp", lambda x=x: x)) for x in (5.0, 2.0))
    assert not np.allclose(wrong, right)
    np.testing.assert_allclose(right, gradient(lambda v: v * v), rtol=1e-9)


def test_a_jax_that_is_not_understood_costs_only_time(monkeypatch):
    make, call = USES["weight of the twin"]
    expected = [float(call(make(lambda x=x: x))) for x in (0.5, 2.0)]
    monkeypatch.setattr(program_keys, "key_of", lambda jaxpr, _: jaxpr.no_such_attribute)
    assert [float(call(make(lambda x=x: x))) for x in (0.5, 2.0)] == pytest.approx(expected)
    assert snapshot(jnp.sin, NUMBER).program != snapshot(jnp.sin, NUMBER).program


def live_executables():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def test_fresh_lambdas_compile_nothing_new():
    def z(rho):
        return jaxsurv.quasi_independence_test(
            *SAMPLE, weight=lambda v: v**rho, variance="analytic"
        ).z

    z(0.5)
    before = live_executables()
    assert len({z(rho) for rho in np.linspace(0.1, 2, 100).tolist()}) == 100
    assert live_executables() <= before


def test_the_code_of_ever_new_programs_is_freed(monkeypatch):
    monkeypatch.setattr(compiled, "_kernels", set())  # the other tests keep what they compiled
    apply, before = compiled.Kernel(lambda function: function(2.0)), live_executables()
    for power in range(60):
        assert apply(snapshot(lambda v, power=power: v**power, NUMBER)) == 2.0**power
    assert live_executables() <= before + compiled._MAX_PROGRAMS + 2


def joe(t, alpha):
    return -jnp.log1p(-((1 - t) ** alpha))


def test_a_users_family_survives_pickling():
    own = family_from(jaxsurv.Copula(joe, independence=1, bounds=(1, 30)))
    assert pickle.loads(pickle.dumps(own)) == own
