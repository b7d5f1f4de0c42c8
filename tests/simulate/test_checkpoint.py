"""Saving a study, and taking it up again."""

import json
import os
import stat
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv import InputError, JaxsurvWarning, functional, simulate
from jaxsurv.simulate import _archive, _checkpoint, _jobs


def replicate(key, shift=0.0):
    draws = jax.random.normal(key, (3,)) + shift
    return {"mean": draws.mean(), "draws": draws, "test": {"ok": draws[0] < 99}}


def run(path, n=20, function=replicate, batch_size=4, **options):
    return simulate.run(function, n, batch_size=batch_size, checkpoint=path, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"


@pytest.fixture
def batches(monkeypatch):
    """The first index of each batch that is started. One in ``before`` calls that first."""
    real = _jobs.Job.batch

    def watched(job, seed, start, n):
        watched.before.pop(start, lambda: None)()
        watched.started.append(start)
        return real(job, seed, start, n)

    watched.started, watched.before = [], {}
    monkeypatch.setattr(_jobs.Job, "batch", watched)
    return watched


def interrupt():
    raise KeyboardInterrupt


def assert_same(one, other):
    assert (one.seed, one.to_dict()) == (other.seed, other.to_dict())


def as_first_release(path, without=()):
    """Rewrite a file without its function's fingerprint, and without some fields."""
    with np.load(path) as stored:
        header = json.loads(str(stored["header"]))
        kept = {x: stored[str(k)] for k, x in enumerate(header["fields"]) if x not in without}
    header = dict(version=1, seed=header["seed"], args=header["args"], fields=list(kept))
    np.savez(path, header=json.dumps(header), **{str(k): x for k, x in enumerate(kept.values())})


def test_an_interrupted_study_resumes_with_its_seed_and_results(path, batches):
    batches.before[12] = interrupt
    with pytest.raises(KeyboardInterrupt, match=r"had 12 replicates\. The same call resumes"):
        run(path, 16)
    assert simulate.load(path).n_replicates == 12
    batches.started.clear()
    resumed = run(path)
    assert batches.started == [12, 16]
    assert_same(resumed, run(None, seed=resumed.seed))
    assert_same(simulate.load(path), resumed)
    assert [x.name for x in path.parent.iterdir()] == [path.name]


def test_without_a_file_an_interrupt_still_tells_the_seed(batches):
    batches.before[4] = interrupt
    with pytest.raises(KeyboardInterrupt, match=r"seed=\d+ had 4 replicates. Pass checkpoint="):
        run(None)


def test_a_killed_study_keeps_its_seed_and_its_last_save(path, batches, monkeypatch):
    def look():
        on_disk.append(simulate.load(path).n_replicates)

    on_disk, batches.before[0] = [], interrupt
    with pytest.raises(KeyboardInterrupt):
        run(path, seed=7)
    with pytest.raises(InputError, match="only its seed, 7"):
        simulate.load(path)
    monkeypatch.setattr(_checkpoint.Checkpoint, "is_due", True)
    batches.before[4] = look
    assert (run(path, 8).seed, on_disk) == (7, [4])


def test_what_a_run_leaves_if_killed_while_saving_is_cleared(path):
    code = f"""
import os, jax
from jaxsurv import simulate
os.fsync = lambda _: os._exit(0)
simulate.run(jax.random.normal, 4, checkpoint={str(path)!r})
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert Path(f"{path}.part").exists()
    Path(f"{path}.123.part").touch()
    run(path)
    assert [x.name for x in path.parent.iterdir()] == [path.name]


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
        (dict(function=lambda key: replicate(key) | {"more": 1}), "this function does not give"),
    ],
)
def test_another_study_is_refused_and_the_file_kept(path, change, message):
    run(path, 8, seed=1)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        run(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        lambda k, key: jnp.append(1e12, k * jax.random.normal(key)),
        lambda k, key: jnp.where(jax.random.uniform(key) < 0.1, 1e12, k * jax.random.normal(key)),
        lambda k, key: jax.random.uniform(key) < k * 0.003,
    ],
)
def test_a_change_shows_beside_a_large_value_and_in_rare_flags(path, function, is_old):
    run(path, 1000, partial(function, 1.0), 50, seed=1)
    if is_old:
        as_first_release(path)
    with pytest.raises(InputError, match="does not give"):
        run(path, 1100, partial(function, 2.0), 50)


def test_a_rewritten_function_with_the_same_results_is_checked_in_full(path, batches):
    run(path, 12, seed=1)
    batches.started.clear()
    run(path, 16, lambda key: jax.tree.map(lambda x: jnp.where(True, x, x), replicate(key)))
    assert sorted(batches.started) == [0, 4, 8, 12]


def test_round_off_is_no_change_and_a_check_that_is_cut_short_says_so(path, monkeypatch):
    def residual(key, order=1):
        draws = jax.random.normal(key, (999,))
        return (draws - draws.mean())[::order].cumsum()[-1]

    run(path, 20, residual, 20, seed=1)
    assert run(path, 30, residual, 1).n_replicates == 30
    as_first_release(path)
    monkeypatch.setattr(_jobs, "_SECONDS_OF_CHECKING", 0)
    with pytest.warns(JaxsurvWarning, match="agreed, but 2[67] were not"):
        run(path, 31, partial(residual, order=-1), 1)


def test_a_slow_short_run_does_not_overwrite_a_finished_long_one(path, batches):
    batches.before[4] = partial(run, path, 40)
    short = run(path, 8)
    assert (simulate.load(path).n_replicates, simulate.load(path).seed) == (40, short.seed)


def test_nor_does_it_overwrite_another_functions_results(path, batches):
    batches.before[0] = partial(run, path, 4, partial(replicate, shift=1.0))
    with pytest.warns(JaxsurvWarning, match="now has another function's results"):
        assert run(path, 8).n_replicates == 8
    assert simulate.load(path).n_replicates == 4


def test_threads_share_a_file(path, monkeypatch):
    monkeypatch.setattr(_checkpoint.Checkpoint, "is_due", True)
    with ThreadPoolExecutor(4) as pool:
        studies = list(pool.map(partial(run, path), [8, 40, 24, 16]))
    assert len({x.seed for x in studies}) == 1
    assert_same(simulate.load(path), studies[1])


def test_a_failed_save_keeps_the_results_and_a_locked_folder_is_found_first(
    path, batches, monkeypatch
):
    def fail(*_):
        raise OSError(28, "No space left on device")

    batches.before[4] = partial(monkeypatch.setattr, _archive, "_dump", fail)
    run(path, 4, seed=1)
    with pytest.warns(JaxsurvWarning, match="No space left on device. The results are whole"):
        assert np.array_equal(run(path)["mean"], run(None, seed=1)["mean"])
    batches.started.clear()
    with pytest.raises(InputError, match="Cannot write"):
        run(path)
    assert batches.started == [] and run(path, 4).n_replicates == 4
    assert [x.name for x in path.parent.iterdir()] == [path.name]


def test_a_link_and_a_private_mode_are_kept(path):
    run(path, 4)
    path.chmod(0o600)
    (link := path.with_name("link.npz")).symlink_to(path)
    run(link, 8)
    assert link.is_symlink() and simulate.load(path).n_replicates == 8
    assert stat.S_IMODE(os.stat(path).st_mode) == 0o600


def test_fields_whose_paths_spell_the_same_stay_apart(path):
    run(path, 4, lambda key: {"a.b": 1.0, "a": {"b": 2.0}, "c": 3.0})
    found = {name: x[0] for name, x in simulate.load(path).results.items()}
    assert found == {"['a.b']": 1, "['a']['b']": 2, "c": 3}


def test_other_files_are_refused_and_kept(path):
    def archive(header, **arrays):
        np.savez(path, header=json.dumps(header), **arrays)
        return path.read_bytes()

    run(path, 8, seed=1)
    whole, sound = path.read_bytes(), dict(version=1, seed=1, args="", fields=["a", "b"])
    contents = [b"", b"entry,time\n1,2\n", whole[:-30], archive([]), archive({"version": "1"})]
    contents += [archive(sound | {"seed": x, "fields": []}) for x in ("1", -1, None)]
    contents += [archive(sound, **{"0": np.ones(2), "1": x}) for x in (np.ones(3), 1.0, ["a", "b"])]
    for content in contents:
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a saved study"):
            run(path)
        assert path.read_bytes() == content
    archive({"version": 3})
    with pytest.raises(InputError, match=r"version 3 .* Upgrade"):
        run(path)
    for bad, message in (path / "x", "Cannot write"), (path.parent, "Cannot read"), (3, "a path"):
        with pytest.raises(InputError, match=message):
            run(bad)


def test_any_damaged_byte_gives_our_error_or_the_same_results(path):
    expected, whole = run(path, 4, seed=1), path.read_bytes()
    with zipfile.ZipFile(path) as file:
        places = [*range(100), *range(file.start_dir, len(whole))]
    for k in places:
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 0xFF]) + whole[k + 1 :])
        try:
            assert_same(simulate.load(path), expected)
        except InputError as error:
            assert "is damaged" in str(error)


def test_a_file_of_version_1_opens_and_resumes(path):
    path.write_bytes((Path(__file__).parent / "version_1.npz").read_bytes())
    saved, fresh = simulate.load(path), run(None, seed=1)
    assert (saved.seed, list(saved.results)) == (1, ["draws", "mean", "test.ok"])
    # Another machine wrote it, and may have rounded differently.
    np.testing.assert_allclose(saved["draws"], fresh["draws"][:8], rtol=1e-12)
    np.testing.assert_allclose(run(path)["draws"], fresh["draws"], rtol=1e-12)


def test_a_file_of_version_2_opens_and_resumes(path):
    path.write_bytes((Path(__file__).parent / "version_2.npz").read_bytes())
    assert simulate.load(path).scenarios == ({"shift": 0.0}, {"shift": 1.0})
    resumed = simulate.grid(replicate, 20, {"shift": [1.0]}, checkpoint=path)
    np.testing.assert_allclose(resumed[0]["draws"], run(None, seed=1)["draws"] + 1, rtol=1e-12)


@pytest.mark.parametrize("lacking", [["failure"], ["failure", "tau_stderr"]])
def test_an_early_file_resumes_without_the_fields_that_twins_have_gained(path, lacking):
    def fit(key):
        found = functional.conditional_kendall(*simulate.truncated(key, 20))
        return found._all() | {"tau_stderr": found.stderr}

    run(path, 8, fit, seed=1)
    as_first_release(path, lacking)
    assert_same(run(path, 12, fit), run(None, 12, fit, seed=1))
    assert simulate.load(path)["tau_stderr"].shape == (12,)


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


def test_a_grid_is_extended_by_replicates_and_scenarios_and_keeps_the_others(path, batches):
    grid = partial(simulate.grid, replicate, batch_size=4)
    first = grid(4, {"shift": [0.0, 1.0]}, checkpoint=path)
    batches.started.clear()
    more = grid(8, {"shift": [2.0, 1.0]}, checkpoint=path)
    assert sorted(batches.started) == [0, 4, 4]
    assert_same(more, grid(8, {"shift": [2.0, 1.0]}, seed=first.seed))
    saved = simulate.load(path)
    assert [(x["shift"], y.n_replicates) for x, y in zip(saved.scenarios, saved, strict=True)] == [
        (0.0, 4),
        (1.0, 8),
        (2.0, 8),
    ]
    with pytest.raises(InputError, match=r"does not give, for shift=1\.0"):
        simulate.grid(
            lambda key, shift: replicate(key, -shift), 8, {"shift": [1.0]}, checkpoint=path
        )
    with pytest.raises(InputError, match=r"made by simulate\.grid"):
        run(path)


def test_a_changed_function_cannot_add_scenarios_to_a_grid(path):
    simulate.grid(replicate, 4, {"shift": [1.0]}, checkpoint=path)
    with pytest.raises(InputError, match=r"does not give, for shift=1\.0"):
        simulate.grid(
            lambda key, shift: replicate(key, -shift), 4, {"shift": [2.0]}, checkpoint=path
        )
