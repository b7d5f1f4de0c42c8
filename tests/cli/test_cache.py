import os
import stat

import jax
import numpy as np
import pytest

from jaxsurv._arrays.compiled import Kernel, calls_through
from jaxsurv._cli import cache


def through(folder):
    kernels = cache.CompiledKernels(folder)
    return calls_through(kernels, kernels.release)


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


def test_an_option_that_xla_dropped_is_left_out(run, monkeypatch):
    monkeypatch.setitem(cache._UNOPTIMISED, "xla_no_such_option", 1)
    with pytest.raises(jax.errors.JaxRuntimeError):
        jax.jit(abs).lower(1.0).compile(cache._UNOPTIMISED)
    assert run([2, 3], 2) == ([4, 9], 1)
