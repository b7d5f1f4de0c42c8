import os
import stat
from contextlib import contextmanager
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxsurv
from jaxsurv._core import cache, compiled
from jaxsurv._core.compiled import Kernel
from jaxsurv._core.snapshots import snapshot
from tests.samples import truncated


@contextmanager
def through(folder):
    compiled.use(cache.CompiledKernels(folder))
    try:
        yield
    finally:
        compiled.use(None)


@pytest.fixture
def opted_in(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jaxsurv.use_cache()
    yield tmp_path / "jaxsurv"
    jaxsurv.use_cache(False)


@pytest.fixture
def run(tmp_path):
    """The result of a kernel in a fresh session, and whether it had to be traced."""

    def run(values, power):
        traces = []

        def raised(values, power):
            traces.append(power)
            return values**power

        with through(tmp_path):
            return Kernel(raised, static=[1])(np.float32(values), power).tolist(), len(traces)

    return run


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_the_cache_is_private_or_unused(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.private_folder() == tmp_path / "jaxsurv"
    assert stat.S_IMODE((tmp_path / "jaxsurv").stat().st_mode) == 0o700
    (tmp_path / "jaxsurv").chmod(0o777)
    assert cache.private_folder() is None


def test_kernels_are_reused_for_one_shape_on_one_processor(run, monkeypatch):
    assert run([2, 3], 2) == ([4, 9], 1)
    assert run([4, 5], 2) == ([16, 25], 0)
    assert (run([2, 3], 3), run([2], 2)) == (([8, 27], 1), ([4], 1))
    monkeypatch.setattr(cache, "_processor", lambda: ["another"])
    assert run([4, 5], 2) == ([16, 25], 1)


def test_the_cpus_code_is_reused_on_a_machine_with_a_gpu(run, monkeypatch):
    cpu, card = jax.devices("cpu")[0], SimpleNamespace(client=SimpleNamespace())
    monkeypatch.setattr(jax, "devices", lambda name=None: [cpu if name == "cpu" else card])
    with jax.default_device(cpu):
        assert [run([2, 3], 2) for _ in range(2)] == [([4, 9], 1), ([4, 9], 0)]


def test_each_kind_of_device_keeps_its_own_code(run, monkeypatch):
    traces = []
    for kind in "CPU", "H100", "CPU", "H100":
        monkeypatch.setattr(cache, "_described", lambda _, kind=kind: [kind])
        traces.append(run([2, 3], 2)[1])
    assert traces == [1, 1, 0, 0]


def test_a_damaged_or_misplaced_entry_is_never_loaded(run, tmp_path):
    run([2, 3], 3)
    (cubes,) = tmp_path.iterdir()
    run([2, 3], 2)
    (squares,) = set(tmp_path.iterdir()) - {cubes}
    whole = squares.read_bytes()
    flipped = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in (40, len(whole) // 2)]
    for content in b"", whole[:99], *flipped, cubes.read_bytes():
        squares.write_bytes(content)
        assert run([2, 3], 2) == ([4, 9], 1)


def test_the_least_recently_used_make_room(run, tmp_path, monkeypatch):
    run([2], 2)
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * next(tmp_path.iterdir()).stat().st_size)
    assert [run([2], power)[1] for power in (3, 2, 4, 2, 3)] == [1, 0, 1, 0, 1]
    assert len(list(tmp_path.iterdir())) == 2


def test_a_users_files_in_the_folder_are_never_deleted(run, tmp_path, monkeypatch):
    own = [tmp_path / "thesis.tex", tmp_path / ("a" * 64)]
    for path in own:
        path.write_bytes(bytes(1000))
    monkeypatch.setattr(cache, "MAX_BYTES", 1)
    run([2], 2)
    assert set(tmp_path.iterdir()) == set(own)


def test_code_from_other_settings_or_versions_is_not_reused(run, monkeypatch):
    assert [run([2], 2)[1] for _ in range(2)] == [1, 0]
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert run([2], 2)[1] == 1
    monkeypatch.setattr(cache.metadata, "version", lambda name: f"another {name}")
    assert run([2], 2)[1] == 1


@pytest.mark.parametrize("is_cached", [True, False])
def test_an_option_that_xla_dropped_is_left_out(run, monkeypatch, is_cached):
    known = compiled.OPTIONS["quick"]
    monkeypatch.setitem(compiled.OPTIONS, "quick", known | {"xla_no_such_option": 1})
    found = run([2, 3], 2)[0] if is_cached else Kernel(lambda x: x * x)(np.float32([2, 3])).tolist()
    assert found == [4, 9]
    assert "xla_no_such_option" not in compiled.OPTIONS["quick"]
    assert "xla_backend_optimization_level" in compiled.OPTIONS["quick"]


def test_a_later_session_of_a_python_user_compiles_nothing(opted_in, monkeypatch):
    sample = truncated(0, 50)
    first = jaxsurv.conditional_kendall_test(*sample).z
    assert len(list(opted_in.iterdir())) == 1
    jaxsurv.use_cache()
    monkeypatch.setattr(Kernel, "at", lambda *_: pytest.fail("it went to JAX"))
    assert jaxsurv.conditional_kendall_test(*sample).z == first


def test_code_for_a_users_function_is_not_stored(opted_in):
    """Two functions may print alike, so a stored one could answer for the other."""

    def applied(snapshot, x):
        return snapshot(x)

    x, kernel = np.float32(0.5), Kernel(applied)
    found = [kernel(snapshot(function, x), x) for function in (jax.numpy.sin, jax.numpy.cos)]
    assert found == pytest.approx([np.sin(x), np.cos(x)])
    assert not list(opted_in.iterdir())


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_refused(opted_in):
    opted_in.chmod(0o777)
    with pytest.raises(jaxsurv.InputError, match="XDG_CACHE_HOME"):
        jaxsurv.use_cache()
    with pytest.raises(jaxsurv.InputError, match="True or False"):
        jaxsurv.use_cache("folder")
