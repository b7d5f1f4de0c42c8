"""Saving a study, and taking it up again."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxsurv import InputError, simulate
from jaxsurv.simulate import _checkpoint as _progress
from jaxsurv.simulate import _runner


def replicate(key, shift=0.0):
    draws = jax.random.normal(key, (3,)) + shift
    return {"mean": draws.mean(), "draws": draws, "test": {"ok": draws[0] < 99}}


def run(path, n=20, function=replicate, **options):
    return simulate.run(function, n, batch_size=4, checkpoint=path, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"


@pytest.fixture
def batches(monkeypatch):
    """The first index of each batch that is started. One that is in ``stop`` is interrupted."""
    real = _runner._batch

    def watched(mesh, indices, *shared):
        if int(indices[0]) in watched.stop:
            raise watched.stop.pop(int(indices[0]))
        watched.started.append(int(indices[0]))
        return real(mesh, indices, *shared)

    watched.started, watched.stop = [], {}
    monkeypatch.setattr(_runner, "_batch", watched)
    return watched


def assert_same(one, other):
    assert (one.seed, one.to_dict()) == (other.seed, other.to_dict())


def test_an_interrupted_study_resumes_with_its_seed_and_results(path, batches):
    batches.stop[16] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt, match=r"had 12 replicates\. The same call resumes"):
        run(path)
    assert simulate.load(path).n_replicates == 12
    batches.started.clear()
    resumed = run(path)
    assert batches.started == [0, 12, 16]  # the first batch is the check of the function
    assert_same(resumed, run(None, seed=resumed.seed))
    assert_same(simulate.load(path), resumed)
    assert [x.name for x in path.parent.iterdir()] == [path.name]


def test_without_a_file_an_interrupt_still_tells_the_seed(batches):
    batches.stop[8] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt, match=r"seed=\d+ had 4 replicates. Pass checkpoint="):
        run(None)


def test_a_killed_study_keeps_its_seed_and_its_last_save(path, monkeypatch):
    def replicates_on_disk(self, batch):
        real(self, batch)
        on_disk.append(simulate.load(path).n_replicates)

    on_disk, real = [], _progress.Progress.add
    _progress.Progress(path, 7, ())
    with pytest.raises(InputError, match="only its seed, 7"):
        simulate.load(path)
    monkeypatch.setattr(_progress, "_SECONDS_BETWEEN_SAVES", -1)
    monkeypatch.setattr(_progress, "_RUNNING_PER_SAVING", -1)
    monkeypatch.setattr(_progress.Progress, "add", replicates_on_disk)
    assert (run(path).seed, on_disk) == (7, [4, 8, 12, 16, 20])


def test_a_study_can_be_extended_and_is_never_cut(path):
    run(path, 6, seed=1)
    assert_same(run(path, 20), run(None, 20, seed=1))
    assert_same(run(path, 5), run(None, 5, seed=1))
    assert simulate.load(path).n_replicates == 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(seed=2), "has seed 1, not 2"),
        (dict(args=(1.0,)), "other args"),
        (dict(function=lambda key: replicate(key, 0.001)), "this function does not give"),
        (dict(function=lambda key: replicate(key)["mean"]), "this function does not give"),
    ],
)
def test_another_study_is_refused_and_the_file_kept(path, change, message):
    run(path, 8, seed=1)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        run(path, **change)
    assert path.read_bytes() == before


def test_other_files_are_refused_and_kept(path):
    run(path, 8, seed=1)
    whole = path.read_bytes()
    np.savez(path, x=np.ones(3))
    for content in b"", b"entry,time\n1,2\n", whole[:-30], path.read_bytes():
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a saved study"):
            run(path)
        assert path.read_bytes() == content
    np.savez(path, header=json.dumps({"version": 2}))
    with pytest.raises(InputError, match=r"version 2 .* Upgrade"):
        run(path)
    for bad, message in (path / "x", "Cannot write"), (path.parent, "Cannot read"), (3, "a path"):
        with pytest.raises(InputError, match=message):
            run(bad)


def test_a_file_of_version_1_opens_and_resumes(path):
    path.write_bytes((Path(__file__).parent / "version_1.npz").read_bytes())
    saved, fresh = simulate.load(path), run(None, seed=1)
    assert (saved.seed, list(saved.results)) == (1, ["draws", "mean", "test.ok"])
    # Another machine wrote it, and may have rounded differently.
    np.testing.assert_allclose(saved["draws"], fresh["draws"][:8], rtol=1e-12)
    np.testing.assert_allclose(run(path)["draws"], fresh["draws"], rtol=1e-12)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_args_may_hold_keys(path, make):
    def shared(key, design):
        return jax.random.normal(key) + jax.random.normal(design["key"])

    own = run(None, function=jax.random.normal, seed=1).results
    found = run(path, function=shared, args=({"key": make(5)},), seed=1).results
    with jax.enable_x64(True):
        np.testing.assert_allclose(found - own, jax.random.normal(make(5)), rtol=1e-12)
    with pytest.raises(InputError, match="other args"):
        run(path, function=shared, args=({"key": make(6)},))
