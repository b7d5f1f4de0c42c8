"""The report's figure."""

import contextlib
import os
from argparse import Namespace
from pathlib import Path

from jaxsurv._cli.report import Report
from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv._inputs.extras import require_extra
from jaxsurv._runtime import warn

# More rows of panels than this no longer fit a screen.
_MAX_GROUPS = 12
_DPI, _DPI_RANGE = 200, (30, 1200)


def check(options: Namespace) -> None:
    """Refuse at once what would fail after the analysis."""
    if options.plot is None:
        if options.dpi is not None:
            raise InputError("--dpi applies to a figure. Name one with --plot.")
        return
    require_extra("matplotlib", "plot", "--plot")
    path = Path(options.plot)
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg") or not os.path.isdir(
        path.parent
    ):
        raise InputError(
            f"--plot {options.plot!r} must end in .png, .pdf, .svg or .jpg, in a folder "
            "that exists."
        )
    if options.dpi is not None and not _DPI_RANGE[0] <= options.dpi <= _DPI_RANGE[1]:
        raise InputError(f"--dpi {options.dpi} must be from {_DPI_RANGE[0]} to {_DPI_RANGE[1]}.")


def save(report: Report, options: Namespace) -> str | None:
    """Write the figure, if one was asked for. Return why that failed, if it did."""
    if options.plot is None:
        return None
    from jaxsurv._results.plots.figure import render_rows

    sections = {f"{options.by} = {label}": x for label, x in report.groups.items()}
    if len(sections) > _MAX_GROUPS:
        warn(
            f"The plot shows all rows together: there are over {_MAX_GROUPS} groups.",
            JaxsurvWarning,
        )
        sections = {}
    rows = {
        title: x.draw for title, x in ({"All rows": report.overall} | sections).items() if x.draw
    }
    path, opened = Path(options.plot), False
    try:
        content = render_rows(rows, path.suffix[1:].lower(), options.dpi or _DPI)
        with path.open("wb") as file:
            opened = True
            file.write(content)
    except (OSError, MemoryError, ValueError) as error:
        if opened and path.is_file():
            with contextlib.suppress(OSError):
                path.unlink()  # half a picture could be taken for a whole one
        reason = getattr(error, "strerror", None) or str(error) or "not enough memory"
        return f"Cannot write --plot {options.plot!r}: {reason}. The report is complete."
    return None
