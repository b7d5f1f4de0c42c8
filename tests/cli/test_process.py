"""The command as a process: signals, full disks and the environment."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and signals")
QUICK = "current-status --example"


def start(words, folder, environment=(), **streams):
    # A test run in the background would pass on its deafness to Ctrl-C.
    return subprocess.Popen(
        ["env", "--default-signal=INT", sys.executable, "-m", "jaxsurv", *words.split()],
        env=os.environ | {"XDG_CACHE_HOME": str(folder), **dict(environment)},
        cwd=Path(__file__).parents[2],
        text=True,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


@pytest.mark.parametrize("seconds", [0.7, 6])
def test_ctrl_c_ends_a_run_of_hours_cleanly(tmp_path, seconds):
    with start("paired --example --n-resamples 500000000 --max-work inf", tmp_path) as process:
        try:
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(seconds)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == ("", "jaxsurv: interrupted\n")
        finally:
            process.kill()
    assert process.returncode == 130


@pytest.mark.parametrize("own", [None, "true"])
def test_a_gpus_memory_is_not_seized_unless_the_user_asks(own):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    program = (
        "import os, sys; from jaxsurv._cli import main; assert 'jax' not in sys.modules; "
        f"main.main = lambda: print(os.environ[{name!r}]); main.run()"
    )
    environment = {key: x for key, x in (os.environ | {name: own}).items() if x}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == (own or "false")


@pytest.mark.slow
def test_jaxs_own_cache_and_full_streams(tmp_path):
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    own["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    with open("/dev/full", "w") as full:
        first = start(QUICK, tmp_path, own, stdout=full)
        assert first.communicate()[1].splitlines()[-1].startswith("jaxsurv: error: Cannot write")
        second = start(QUICK, tmp_path, own, stderr=full)
        assert "3311.405" in second.communicate()[0]
    assert (first.returncode, second.returncode) == (1, 0)
    assert not (tmp_path / "jax").exists()
