"""Run the examples in the manual, and check that its reference is whole."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxsurv
from docs.tools import reference
from jaxsurv._cli.main import main
from jaxsurv._cli.parser import build_parser

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if re.search("^(>>>|jaxsurv .*--)", page.read_text(), re.M)]
DEMO = re.search(r"^demo:.*\n\t.*/(jaxsurv .*)", (ROOT / "Makefile").read_text(), re.M)[1]


@pytest.mark.heavy
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, id=x.name, marks=[pytest.mark.simulation] * (x.stem == "studies"))
        for x in PAGES
    ],
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    """Python examples run as doctests. Then each command runs, and prints what follows it."""
    monkeypatch.chdir(tmp_path)
    text = re.sub(r"^make demo.*\nmake test.*", DEMO, page.read_text(), flags=re.M)
    examples = doctest.DocTestParser().get_doctest(
        text.replace("```", ""), {}, page.name, str(page), 0
    )
    try:
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    finally:
        jax.config.update("jax_enable_x64", False)
        pyplot.close("all")
    assert not outcome.failed
    commands = re.findall(r"^jaxsurv ((?:.*\\\n)*.*--.*)\n(?:```\n\n```text\n([^`]*))?", text, re.M)
    assert outcome.attempted or commands
    for line, shown in commands:
        status = main([*shlex.split(line.replace("\\\n", " ")), "--no-cache"])
        assert status == (2 if shown.startswith("jaxsurv: error") else 0)
        captured = capsys.readouterr()
        printed = " ".join((captured.err if status else captured.out).split())
        assert [x for x in shown.split("...") if " ".join(x.split()) not in printed] == []


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_no_example_escapes_being_run(page):
    blocks = re.findall(r"^```(python|sh)\n(.*)", page.read_text(), re.M)
    assert [x for _, x in blocks if not x.startswith((">>>", "jaxsurv ", "make demo"))] == []


def test_every_cited_author_is_in_the_bibliography():
    sources = [*MANUAL, *ROOT.glob("jaxsurv/**/*.py")]
    cited = re.compile(
        r"([A-Z][a-z]+(?:-[A-Z][a-z]+)?)(?:'s)?(?: et al\.)?,? \(?((?:19|20)\d\d)[),;]"
    )
    entries = (ROOT / "docs/bibliography.md").read_text().splitlines()
    pairs = {x for path in sources for x in cited.findall(path.read_text())}
    assert {x for x in pairs if not any(x[0] in e and x[1] in e for e in entries)} == set()


def test_every_parameter_is_described():
    undescribed = [
        (function.__name__, name)
        for function, module in reference.public_functions()
        for name in inspect.signature(function).parameters
        if name not in reference.descriptions(function, module)
    ]
    assert undescribed == []


def test_the_citation_has_the_version():
    assert f"\nversion: {jaxsurv.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_public_name_and_flag_is_in_the_reference():
    modules = reference.MODULES
    overview = (ROOT / "docs/api.md").read_text()
    assert [name for module in modules for name in module.__all__ if name not in overview] == []
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {
        flag
        for command in commands
        for flag in re.findall(r"--[a-z][\w-]+", command.format_usage())
    }
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("command", "files"))
    assert {flag for flag in flags if flag not in manual} == set()
