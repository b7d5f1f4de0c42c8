"""MkDocs hooks: the README is the home page, and each public module gets a page of reference."""

import inspect
import re
from pathlib import Path

from mkdocs.structure.files import File

import jaxsurv

ROOT = Path(__file__).parents[2]
_NAMES = ("jaxsurv", "reports", "functional", "simulate", "copulas", "datasets")


def _reference(name):
    module = jaxsurv if name == "jaxsurv" else getattr(jaxsurv, name)
    items = {x: getattr(module, x) for x in module.__all__ if (name, x) != ("jaxsurv", "Report")}
    ordered = [
        x for kind in (inspect.isfunction, inspect.isclass) for x in sorted(items) if kind(items[x])
    ]
    about = inspect.getdoc(module).partition("\n\nEach takes")[0].partition("\n\nParameters")[0]
    return f"# {module.__name__}\n\n{about}\n\n" + "".join(
        f"::: {module.__name__}.{x}\n" for x in ordered
    )


def on_files(files, config):
    readme = re.sub(r"\]\(docs/", "](", (ROOT / "README.md").read_text())
    files.append(File.generated(config, "index.md", content=readme))
    for name in _NAMES:
        files.append(File.generated(config, f"reference/{name}.md", content=_reference(name)))
    return files
