"""Build the API reference from the docstrings, for MkDocs.

A docstring describes its own parameters, and names the function that has the others. Here they are
gathered, so that each entry of the reference is whole.
"""

import inspect
import re

import griffe

import jaxsurv

MODULES = (
    jaxsurv,
    jaxsurv.reports,
    jaxsurv.functional,
    jaxsurv.simulate,
    jaxsurv.copulas,
    jaxsurv.datasets,
)
_SECTION = re.compile(r"\n\nParameters\n-+\n((?:\S.*\n(?: {4}.*\n)+)+)")
_POINTER = re.compile(r"\n+The other arguments are those of .*")


def _own(documented):
    section = _SECTION.search(inspect.getdoc(documented) + "\n")
    entries = re.findall(r"^(\S.*)\n((?: {4}.*\n)+)", section[1], re.M) if section else []
    return {name: (names, text) for names, text in entries for name in names.split(", ")}


def _sources(function, module):
    """Those that its first line or its closing pointer names, nearest first."""
    text = inspect.getdoc(function)
    lines = [text.partition("\n")[0], *_POINTER.findall(text)]
    for prefix, name in re.findall(r"``(jaxsurv\.)?(\w+)``", " ".join(lines)):
        home = jaxsurv if prefix else module
        if name in home.__all__ and inspect.isfunction(source := getattr(home, name)):
            yield source, home


def descriptions(function, module):
    """For each parameter that has one: the names that share it, and its text."""
    found = {}
    for source in reversed(list(_sources(function, module))):
        found |= descriptions(*source)
    return found | _own(module) | _own(function)


def public_functions():
    """Each with the module that exports it."""
    for module in MODULES:
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(item) or item is jaxsurv.Copula:
                yield item, module


def whole_docstring(function, module):
    """With every parameter described, in the order of the signature."""
    known, shared = descriptions(function, module), {}
    for name in inspect.signature(function).parameters:
        shared.setdefault(known[name], []).append(name)
    entries = "".join(f"{', '.join(names)}\n{text}" for (_, text), names in shared.items())
    text = _POINTER.sub("", _SECTION.sub("\n", inspect.getdoc(function) + "\n"))
    head, title, examples = text.partition("\nExamples\n")
    return (
        head.rstrip() + f"\n\nParameters\n----------\n{entries}" * bool(entries) + title + examples
    )


class WholeDocstrings(griffe.Extension):
    """Gives mkdocstrings those docstrings, and the values of the defaults."""

    def on_package(self, *, pkg, **_):
        for function, module in public_functions():
            found = pkg[f"{function.__module__}.{function.__name__}".removeprefix("jaxsurv.")]
            found.docstring.value = whole_docstring(function, module)
            # The source names most defaults, by the options that hold them.
            for name, parameter in inspect.signature(function).parameters.items():
                if isinstance(parameter.default, str | int | float | tuple):
                    found.parameters[name].default = repr(parameter.default)
