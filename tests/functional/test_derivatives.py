"""No derivative is finite and wrong: every function, output and input, against differences."""

import inspect
from fnmatch import fnmatch
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv import functional
from tests.functional.derivative_cases import CASES

# These arguments hold labels, flags, keys or functions.
NOT_REAL = {"event", "event1", "event2", "status", "cause", "mask", "key", "method"}
NOT_REAL |= {"strata", "stratum", "cluster", "group", "function", "kernel"}


def real_inputs(case):
    given = {name: x for name, x in case.arguments.items() if name not in NOT_REAL}
    return [name for name, x in given.items() if np.asarray(x).dtype == float]


@pytest.mark.parametrize("name", [x for x in functional.__all__ if x.islower()])
def test_every_real_argument_of_every_function_has_a_case(name):
    parameters = inspect.signature(getattr(functional, name)).parameters.values()
    arrays = {x.name for x in parameters if "Array" in str(x.annotation)}
    cases = [case for case in CASES if case.name == name]
    assert cases
    assert arrays - NOT_REAL - {x for case in cases for x in real_inputs(case)} == set()


def walker(case, inputs, rng):
    """One program that moves each input along a line of its own, by one of the ``steps``.

    It gives the outputs and the gradient of their weighted sum, and how both of those change.
    """
    lines = {name: rng.uniform(0.5, 1.5, np.shape(case.arguments[name])) for name in inputs}
    lines = {name: x * rng.choice([-1, 1, 1], np.shape(x)) for name, x in lines.items()}

    def outputs(steps):
        each = zip(inputs, steps, strict=True)
        moved = {name: jnp.asarray(case.arguments[name]) + x * lines[name] for name, x in each}
        leaves = jax.tree.leaves_with_path(case.function(**case.arguments | moved))
        named = {jax.tree_util.keystr(k, simple=True, separator="."): x for k, x in leaves}
        return {name: x for name, x in named.items() if x.dtype == float and x.size}

    def walk(steps, direction, weights):
        def with_gradient(steps):
            found, pull_back = jax.vjp(outputs, steps)
            return found, pull_back(weights)[0]

        return jax.jvp(with_gradient, (steps,), (direction,))

    return jax.jit(walk), jax.eval_shape(outputs, np.zeros(len(inputs)))


def comparisons(case):
    """For each output and input: a kind of derivative, its value, and the differences' value."""
    inputs, rng = real_inputs(case), np.random.default_rng(0)
    walk, shapes = walker(case, inputs, rng)
    zeros, units = {name: np.zeros(x.shape) for name, x in shapes.items()}, np.eye(len(inputs))
    values = jax.device_get(walk(0 * units[0], units[0], zeros)[0][0])
    assert sum(np.isfinite(x).any() for x in values.values()) > len(values) / 2
    for (output, value), (k, name) in product(values.items(), enumerate(inputs)):
        is_number = np.isfinite(value)
        weight = rng.standard_normal(value.shape) * is_number
        below, here, above = (
            jax.device_get(walk(x * units[k], units[k], zeros | {output: weight}))
            for x in (-case.step, 0.0, case.step)
        )
        rise = np.subtract(*(np.where(is_number, x[0][0][output], 0) for x in (above, below)))
        slope, bend = rise / (2 * case.step), (above[0][1] - below[0][1]) / (2 * case.step)
        yield output, [name], "forward", np.where(is_number, here[1][0][output], 0), slope
        yield output, [name], "reverse", here[0][1][k], np.sum(weight * slope)
        for j, other in enumerate(inputs):
            yield output, [name, other], "second", here[1][1][j], bend[j]


def lines_about(case, output, names):
    """The lines of ``undefined`` that cover a derivative."""

    def covers(outputs, inputs, twice=""):
        pairs = product(outputs.split(), inputs.split(), names)
        is_named = any(fnmatch(output, x) and fnmatch(name, among) for x, among, name in pairs)
        return is_named and (len(names) == 2 or not twice)

    return {line for line in case.undefined if covers(*line.split("/"))}


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_each_derivative_equals_differences_or_is_listed_as_undefined(case):
    faults, needless = [], set(case.undefined)
    for output, names, kind, *pair in comparisons(case):
        found, expected = map(np.ravel, pair)
        is_right = np.isclose(found, expected, 1e-4, 1e-6 * max(1, np.abs(expected).max()))
        if (lines := lines_about(case, output, names)) and np.isnan(found).any():
            is_right, needless = is_right | np.isnan(found), needless - lines
        if not is_right.all():
            k = is_right.argmin()
            faults.append(f"{output} in {names}, {kind}: {found[k]:.6g} for {expected[k]:.6g}")
    assert not faults, "\n".join(faults)
    assert not needless
