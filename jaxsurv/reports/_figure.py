"""The parts of a report's figure that need no matplotlib: its groups, and its file."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._inputs.arguments import require_extra
from jaxsurv._runtime import warn
from jaxsurv._wording import either, option
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._section import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI, _DPI_RANGE = 200, (30, 1200)
# More curves than this cannot be told apart.
_MAX_OVERLAID = 12


def overlays(overall: Section, by: str | None, groups: Mapping[str, Section]) -> list[Curves]:
    """For each of the report's main curves, that curve in every group."""
    each = {label: section.curves for label, section in groups.items() if section.curves}
    if len(each) > _MAX_OVERLAID:
        message = f"The plot shows all rows together: there are over {_MAX_OVERLAID} groups."
        warn(message, JaxsurvWarning)
        return []
    if not each:
        return []
    model = overall.curves or next(iter(each.values()))
    names, found = model.compared or list(model.named), []
    for name in names:
        named = {f"{by} = {label}": x.named[name] for label, x in each.items() if name in x.named}
        quantity = model.quantity if len(names) == 1 else f"{name}: {model.quantity}"
        found.append(replace(model, named=named, quantity=quantity))
    return found


def check_destination(path: str | os.PathLike[str], dpi: int) -> None:
    """Refuse a figure that could not be saved."""
    require_extra("matplotlib", "plot", "A plot")
    is_picture = Path(path).suffix.lower() in (".png", ".pdf", ".svg", ".jpg", ".jpeg")
    if not (is_picture and Path(path).parent.is_dir()):
        raise InputError(
            f"{either('path', '--plot')} {os.fspath(path)!r} must end in .png, .pdf, .svg or .jpg, "
            "in a folder that exists."
        )
    if not _DPI_RANGE[0] <= dpi <= _DPI_RANGE[1]:
        raise InputError(f"{option('dpi', dpi)} must be from {_DPI_RANGE[0]} to {_DPI_RANGE[1]}.")


def save(figure: "Figure", path: Path, dpi: int) -> None:
    """Write the whole picture or none: half of one could be taken for a whole."""
    from jaxsurv._results.plots.figure import rendered

    content = rendered(figure, path.suffix[1:].lower(), dpi)
    file = path.open("wb")
    try:
        with file:
            file.write(content)
    except OSError:
        if path.is_file():
            with suppress(OSError):
                path.unlink()
        raise
