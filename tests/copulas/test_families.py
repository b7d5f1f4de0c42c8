"""The hand-written forms of the built-in families, held to what their generators imply."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv
from jaxsurv import Copula, InputError
from jaxsurv.copulas import clayton, frank, gumbel
from tests.samples import truncated

pytestmark = pytest.mark.usefixtures("x64")
T = np.array([0.01, 0.3, 0.7, 0.99])
GENERATORS = {
    clayton: lambda t, alpha: (t ** (1 - alpha) - 1) / (alpha - 1),
    frank: lambda t, alpha: jnp.log((1 - alpha) / (1 - alpha**t)),
    gumbel: lambda t, alpha: (-jnp.log(t)) ** alpha,
}


def bare(family):
    lower = 1 if family is gumbel else 0
    return Copula(GENERATORS[family], independence=1, bounds=(lower, np.inf))


@pytest.mark.parametrize(
    ("family", "alphas"),
    [(clayton, (0.4, 1, 1.003, 3)), (frank, (0.02, 1, 1.003, 40)), (gumbel, (1, 1.003, 2.5))],
)
def test_stable_forms_equal_the_derived_ones(family, alphas):
    def properties(of):
        def at(alpha):
            phi = of.generator(T, alpha)
            slope = jax.jacfwd(lambda alpha: of.theta(T, alpha))(alpha)
            return jnp.concatenate(
                [
                    phi / phi[1],
                    of.inverse(phi, alpha),
                    of.theta(T, alpha),
                    slope,
                    of.tau(alpha)[None],
                ]
            )

        return np.asarray(jax.jit(jax.vmap(at))(np.array(alphas, float)))

    found = properties(family)
    assert found == pytest.approx(properties(bare(family)), rel=1e-6, abs=1e-8)
    assert found[:, 4:8] == pytest.approx(np.tile(T, (len(alphas), 1)))


def test_kendalls_tau_has_its_textbook_values():
    assert float(frank.tau(np.exp(-5.7363))) == pytest.approx(0.5, abs=1e-5)
    assert (float(clayton.tau(3)), float(gumbel.tau(2))) == pytest.approx((0.5, 0.5))


def test_a_generator_gives_the_weight_of_its_score_test():
    sample = truncated(0, 50)
    expected = jaxsurv.quasi_independence_test(*sample, weight="gumbel").z
    assert jaxsurv.quasi_independence_test(*sample, weight=bare(gumbel)).z == pytest.approx(
        expected
    )


def test_a_given_inverse_and_tau_are_used():
    family = Copula(
        lambda t, a: (-jnp.log(t)) ** a,
        independence=1,
        bounds=(1, 9),
        inverse=lambda s, a: jnp.exp(-(s ** (1 / a))),
        tau=lambda a: 1 - 1 / a,
    )
    assert np.asarray(family.inverse(family.generator(T, 2.0), 2.0)) == pytest.approx(T)
    assert float(family.tau(4.0)) == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("generator", "options", "message"),
    [
        (lambda t, a: 2 - t**a, {}, r"phi\(1\) = 0"),
        (lambda t, a: (-jnp.log(t)) ** (a + 1), {}, "does not give independence"),
        (lambda t, a: -np.log(t) * a, {}, "jax.numpy"),
        (lambda t, a: -jnp.log(t), {"bounds": (2, 3)}, "within bounds"),
    ],
)
def test_bad_generators_are_refused(generator, options, message):
    with pytest.raises(InputError, match=message):
        Copula(generator, independence=1, **options)
