"""The Makefile installs the JAX that suits the machine's cards."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("cards", "extras"),
    [
        (["9.0, 580.65.06"], "astro,cuda"),
        (["12.0, 590.44", "7.5, 590.44"], "astro,cuda"),
        (["7.0, 580.65.06"], "astro,cuda12"),
        (["9.0, 550.54.15"], "astro,cuda12"),
        (["9.0, 580.65.06", "6.1, 580.65.06"], "astro,cuda12"),
        (['Field "compute_cap" is not a valid field to query.'], "astro,cuda12"),
        ([], "astro"),
    ],
)
def test_an_older_card_or_driver_gets_cuda_12(tmp_path, cards, extras):
    driver = tmp_path / "nvidia-smi"
    driver.write_text(
        "\n".join(["#!/bin/sh", *(f"echo '{x}'" for x in cards), f"exit {int(not cards)}"])
    )
    driver.chmod(0o700)
    planned = subprocess.check_output(
        ["make", "--dry-run", "devices"],
        cwd=Path(__file__).parents[1],
        env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        text=True,
    )
    assert f'".[{extras}]"' in planned
