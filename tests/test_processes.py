"""What only a fresh process can show: settings, compilations, devices and hosts."""

import json
import os
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest


def start(code, *arguments, devices=1):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[1],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return [json.loads(out.splitlines()[-1]) for out, _ in outputs]


def test_no_setting_changes_and_new_sizes_rarely_compile():
    code = """
        import json, jax, numpy as np
        before, compiled = dict(jax.config.values), []
        from jaxsurv import *
        from tests.samples import truncated
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, *_, **__: compiled.append("backend_compile" in event))
        for n in np.linspace(1000, 2000, 20).astype(int):
            x, z, d = truncated(n, n)
            x[: n % 2 * 2] = x.min()
            quasi_independence_test(x, z, d)
        changed = [name for name, value in before.items() if jax.config.values[name] != value]
        print(json.dumps([changed, sum(compiled)]))
    """
    ((changed, compilations),) = finish(start(code))
    assert changed == []
    assert 0 < compilations <= 3


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="needs Linux")
@pytest.mark.parametrize(("how", "devices"), [("plain", 1), ("under jit", 1), ("command", 2)])
def test_ever_new_shapes_do_not_use_up_the_memory_mappings(how, devices, tmp_path):
    code = """
        import json, pathlib, sys, jax, jax.numpy as jnp, numpy as np
        from jaxsurv._core import memory
        from jaxsurv._core.compiled import Kernel, use
        from jaxsurv._core.cache import CompiledKernels
        how, folder = sys.argv[1], pathlib.Path(sys.argv[2])
        ranked, counts = Kernel(lambda x: jnp.sort(jnp.cumsum(x) * 2)), []
        call = jax.jit(lambda x: ranked(x)) if how == "under jit" else ranked
        use(CompiledKernels(folder) if how == "command" else None)
        for size in range(2, 90):
            assert np.asarray(call(np.ones(size, np.float32)))[-1] == 2 * size
            counts.append(memory.mapping_count())
            if size == 12:  # leave room for as much again as the last ten shapes took
                room = counts[-1] - counts[0]
                memory.mapping_limit, memory._watch.held = lambda: counts[10] + room, counts[0]
                memory._SECONDS_BETWEEN_COUNTS = 0
        print(json.dumps([max(counts) - counts[0], room, len(list(folder.iterdir()))]))
    """
    ((taken, room, stored),) = finish(start(code, how, tmp_path, devices=devices))
    assert 0 < taken < 4 * room  # without the guard it is nearly nine times the room
    assert stored == (88 if how == "command" else 0)


def test_help_does_not_import_jax_or_pandas():
    code = """
        import contextlib, json, sys
        from jaxsurv._cli.main import main
        with contextlib.suppress(SystemExit):
            main(["truncation", "--help"])
        print(json.dumps([name in sys.modules for name in ("jax", "pandas", "numpy")]))
    """
    assert finish(start(code)) == [[False] * 3]


STUDY = """
        import json, os, sys, tempfile, jax, jaxsurv
        if len(sys.argv) > 1:
            os.environ["XDG_CACHE_HOME"] = (folder := tempfile.TemporaryDirectory()).name
            jaxsurv.use_cache()  # which must not start JAX's devices
            jax.distributed.initialize(
                sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1],
                cluster_detection_method="deactivate")
        from jaxsurv import functional, simulate
        def replicate(key):
            sample = simulate.current_status(key, 60, tau=0.3)
            return functional.current_status(*sample).statistic
        study = simulate.run(replicate, 25, seed=7, batch_size=2 * jax.device_count())
        found = study.results.tolist()
"""
RESAMPLING = """
        import jaxsurv
        from tests.samples import truncated
        x, z, d = truncated(0, 40)
        found += [
            jaxsurv.conditional_kendall_test(x, z, d, n_resamples=50, seed=1).pvalue,
            jaxsurv.quasi_independence_test(x, z, d, weight="frank", censoring="residual").z,
            jaxsurv.joint_survival_test(x[::-1], x > 0, z, z > 0, statistic="ks", seed=1).pvalue,
            jaxsurv.current_status_test(z, list(zip(d, x > 0.3)), method="bootstrap", seed=1).z,
        ]
"""
ON_THE_LAST_DEVICE = """
        from jaxsurv.simulate import _replicates
        batch, used = _replicates._in_draft, set()
        _replicates._in_draft = lambda *given: used.update(given[1].devices()) or batch(*given)
        with jax.default_device(jax.devices()[-1]):
            simulate.run(jax.random.uniform, 4)
        assert used == {jax.devices()[-1]}
"""
PRINT = """
        print(json.dumps([jax.device_count(), found]))
"""


@pytest.mark.slow
def test_results_do_not_depend_on_devices_or_hosts():
    one, three = finish(
        *(start(STUDY + RESAMPLING + ON_THE_LAST_DEVICE + PRINT, devices=count) for count in (1, 3))
    )
    assert (one[0], three[0]) == (1, 3)
    assert three[1] == pytest.approx(one[1], rel=1e-12)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for devices, found in finish(
        *(start(STUDY + PRINT, address, rank, devices=2) for rank in (0, 1))
    ):
        assert devices == 4
        assert found == pytest.approx(one[1][:25], rel=1e-12)
