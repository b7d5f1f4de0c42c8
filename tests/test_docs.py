"""Run the examples in the manual, and check that its reference is whole."""

import doctest
import re
from pathlib import Path

import jax
import pytest

import jaxsurv
from jaxsurv._cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if ">>>" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.heavy
def test_examples(page):
    text = page.read_text().replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    try:
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    finally:
        jax.config.update("jax_enable_x64", False)
    assert outcome.attempted
    assert not outcome.failed


def test_every_public_name_and_flag_is_in_the_reference():
    modules = (jaxsurv, jaxsurv.functional, jaxsurv.simulate, jaxsurv.datasets, jaxsurv.copulas)
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for module in modules for name in module.__all__ if name not in reference] == []
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {
        flag
        for command in commands
        for flag in re.findall(r"--[a-z][\w-]+", command.format_usage())
    }
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("command", "files"))
    assert {flag for flag in flags if flag not in manual} == set()
