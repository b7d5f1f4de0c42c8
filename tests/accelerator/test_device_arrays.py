"""Arrays that are on a device give the results, findings and errors that NumPy's give."""

import pickle
import re

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv import functional
from jaxsurv._core import backend
from tests.accelerator.samples import Foreign, N, cohort, on_device
from tests.samples import truncated

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.JaxsurvWarning")


def outcome(call, columns, **options):
    """A result as it prints, with its findings; or the message of its error."""
    try:
        result = call(**columns, **options)
    except jaxsurv.InputError as error:
        return str(error), []
    return str(result), [found.message for found in result.findings]


def with_value(name, value, rows=(123_456,)):
    def change(columns):
        values = columns.get(name, np.ones(N))
        values = values.astype(np.result_type(values, value))
        values[list(rows)] = value
        return columns | {name: values}

    return change


def repeated(columns):
    return {name: np.concatenate([x[: N * 3 // 4], x[: N // 4]]) for name, x in columns.items()}


def split(columns):
    entry, time, event = (columns[name][: N // 2] for name in ("entry", "time", "event"))
    halves = (entry, (entry + time) / 2), ((entry + time) / 2, time), (event & False, event)
    return dict(zip(columns, (np.column_stack(x).ravel() for x in halves), strict=True))


def with_round_off(columns):
    entry, stay = np.round(columns["entry"], 1), np.round(columns["time"] - columns["entry"], 1)
    return columns | {"entry": entry, "time": entry + stay}


def piled(columns):
    return with_value("time", 91.0, (5, 9))(with_value("entry", 90.0, (5, 9))(columns))


# Each change of the sound cohort, and words that its error or its finding must have.
FAULTS = {
    "missing time": (with_value("time", np.nan), "123456"),
    "missing entry": (with_value("entry", np.nan), "123456"),
    "missing status": (with_value("event", np.nan), "123456"),
    "infinite time": (with_value("time", np.inf), "123456"),
    "exit before entry": (with_value("time", -1.0), "123456"),
    "status of 2": (with_value("event", 2), "123456"),
    "no events": (lambda x: x | {"event": x["event"] & False}, "no events"),
    "negative weight": (with_value("case_weights", -1.0), "123456"),
    "fractional weight": (with_value("case_weights", 0.5), "123456"),
    "too many subjects": (with_value("case_weights", 2.0**31), "counts more than"),
    "huge integer": (
        lambda x: with_value("time", 2**53 + 1)(x | {"time": np.ceil(x["time"]).astype(int)}),
        "123456",
    ),
    "code for missing": (with_value("time", 9999.0), "code for missing"),
    "piled entries": (piled, "looks like a code"),
    "whole entries": (lambda x: x | {"entry": np.floor(x["entry"])}, "whole numbers"),
    "round-off": (with_round_off, "round-off"),
    "repeated rows": (repeated, "repeat another"),
    "split rows": (split, "were split"),
    "uneven columns": (lambda x: x | {"time": x["time"][1:]}, "199"),
}
REGRESSION_FAULTS = {
    "missing covariate": (with_value("covariates", np.nan), "123456"),
    "code in a covariate": (with_value("covariates", -999.0), "code for missing"),
    "sampling weight of 0": (with_value("sampling_weights", 0.0), "123456"),
    "infinite offset": (with_value("offset", np.inf), "123456"),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS | REGRESSION_FAULTS)
def test_a_fault_in_a_large_sample_gets_the_same_words(fault, as_accelerator):
    change, words = (FAULTS | REGRESSION_FAULTS)[fault]
    if fault in FAULTS:
        call, columns = jaxsurv.conditional_kendall_test, change(cohort())
    else:
        call, columns = jaxsurv.fit_cox, change(cohort("covariates"))
    text, findings = expected = outcome(call, columns)
    assert words in " ".join([text, *findings]).replace("123,456", "123456")
    with as_accelerator():
        assert outcome(call, on_device(columns)) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "options"),
    [
        (with_value("time", np.nan), {"missing": "drop"}),
        (with_value("entry", -np.inf), {}),
        (with_value("case_weights", 0), {}),
        (with_value("case_weights", 3), {}),
        (lambda x: x | {"event": x["event"].astype(np.int8)}, {}),
        (lambda x: x | {"strata": np.arange(N) % 2}, {}),
        (lambda x: x | {name: x[name].astype(np.float32) for name in ("entry", "time")}, {}),
    ],
)
def test_a_large_sample_that_is_sound_gives_the_same_result(change, options, as_accelerator):
    columns = change(cohort())
    expected = outcome(jaxsurv.conditional_kendall_test, columns, **options)
    assert "Kendall" in expected[0]
    with as_accelerator():
        assert outcome(jaxsurv.conditional_kendall_test, on_device(columns), **options) == expected


@pytest.mark.parametrize("convert", [on_device, Foreign])
def test_device_arrays_keep_their_64_bits(convert):
    entry, time, event = truncated(0, 60)
    columns = 1e9 + entry, 1e9 + time, event  # in 32 bits all these times would tie
    expected = jaxsurv.conditional_kendall_test(*columns).z
    assert jaxsurv.conditional_kendall_test(*map(convert, columns)).z == expected
    with jax.enable_x64(True):
        found = functional.conditional_kendall(*map(convert, columns)).z
    assert float(found) == pytest.approx(expected, rel=1e-12)


def test_an_array_that_jax_cannot_take_is_named(monkeypatch):
    def refuse(*_, **__):
        raise BufferError("not for this device")

    monkeypatch.setattr(Foreign, "__dlpack__", refuse)
    entry, time, event = truncated(0, 60)
    with pytest.raises(jaxsurv.InputError, match=r"^time is an array .*install JAX for that card"):
        jaxsurv.conditional_kendall_test(entry, Foreign(time), event)


@pytest.mark.slow
def test_results_that_hold_device_arrays_are_pickled_whole(as_accelerator):
    entry, time, _ = columns = truncated(0, 300)
    with as_accelerator():
        test, fit = (
            jaxsurv.quasi_independence_test(*columns),
            jaxsurv.fit_truncation_copula(*columns, censoring="independent"),
        )
        cox = jaxsurv.fit_cox(*columns, covariates=np.sin(entry + time))

        def values(test, fit, cox):
            curves = fit.survival, cox.survival({"x0": 0.0})
            at_one = [x for curve in curves for x in (curve(1.0), curve.stderr(1.0))]
            return np.concatenate([test.replicates(), fit.replicates(), at_one])

        restored = pickle.loads(pickle.dumps((test, fit, cox)))
        np.testing.assert_allclose(values(*restored), values(test, fit, cox), rtol=1e-12)


@pytest.mark.parametrize("call", [jaxsurv.conditional_kendall_test, jaxsurv.lynden_bell])
def test_a_sample_too_large_is_told_the_size_that_fits(call, as_accelerator, monkeypatch):
    monkeypatch.setattr(backend, "stated_memory", lambda: 400_000)
    with as_accelerator():
        with pytest.raises(jaxsurv.InputError, match=r"has 5,000 rows.*on the CPU") as refusal:
            call(*truncated(0, 5000))
        fitting = int(re.search(r"about ([\d,]+) fit", str(refusal.value))[1].replace(",", ""))
        assert call(*truncated(0, fitting)).n == fitting
        with pytest.raises(jaxsurv.InputError, match="fit in the"):
            call(*truncated(0, round(1.2 * fitting)))


def test_a_card_that_runs_out_of_memory_says_so(as_accelerator, monkeypatch):
    def exhausted(*_, **__):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(jax, "device_put", exhausted)
    with as_accelerator(), pytest.raises(jaxsurv.InputError, match=r"ran out of memory.* rows fit"):
        jaxsurv.conditional_kendall_test(*truncated(0, 60))
