"""From the command's flags to the call of a report."""

import warnings
from argparse import Namespace
from dataclasses import replace

from jaxsurv import reports
from jaxsurv._cli.examples import example_arguments
from jaxsurv._errors import InputError, JaxsurvWarning
from jaxsurv.reports._figure import DPI, check_destination

# Every other flag is an argument of the report's function.
_OWN_FLAGS = ("command", "file", "example", "json", "plot", "dpi", "no_cache", "no_progress")


def make_report(options: Namespace) -> tuple[reports.Report, list[str], str | None]:
    """The report, any remarks on its figure, and why the figure could not be written."""
    if (options.file is None) == (options.example is None):
        raise InputError("Give either a FILE (- for standard input) or --example.")
    dpi = DPI if options.dpi is None else options.dpi
    if options.plot is not None:
        check_destination(options.plot, dpi)
    elif options.dpi is not None:
        raise InputError("--dpi applies to a figure. Name one with --plot.")
    arguments = {name: x for name, x in vars(options).items() if name not in _OWN_FLAGS}
    arguments |= (
        example_arguments(options.command, options.example, arguments)
        if options.example
        else {"data": options.file}
    )
    if len(arguments.get("status") or ()) == 1:
        arguments["status"] = arguments["status"][0].split(",")
    for name in "profile", "standardise":
        if arguments.get(name):
            arguments[name] = [dict(pairs) for pairs in arguments[name]]
    if arguments.get("reference"):
        arguments["reference"] = dict(arguments["reference"])
    if arguments.get("bands") and isinstance(arguments["bands"][0], str):
        arguments["bands"] = " ".join(map(str, arguments["bands"]))
    arguments["missing_values"] = _codes(arguments["missing_values"])
    with warnings.catch_warnings(action="ignore", category=JaxsurvWarning):  # they are findings
        report = getattr(reports, options.command.replace("-", "_"))(**arguments)
    if options.example:
        report = replace(
            report, _account=replace(report._account, title=f"example {options.example}")
        )
    if options.plot is None:
        return report, [], None
    with warnings.catch_warnings(record=True, action="always", category=JaxsurvWarning) as remarks:
        try:
            report.plot(options.plot, dpi=dpi)
        except (OSError, MemoryError, ValueError) as error:
            reason = (
                getattr(error, "strerror", None) or str(error).rstrip(".") or "not enough memory"
            )
            return (
                report,
                [],
                f"Cannot write --plot {options.plot!r}: {reason}. The report is complete.",
            )
    return report, [str(remark.message) for remark in remarks], None


def _codes(given: list[str] | None) -> list[str] | dict[str, list[str]] | None:
    """The codes for missing, by column if they are written as in bmi=999."""
    if not given or not any("=" in text for text in given):
        return given
    by_column: dict[str, list[str]] = {}
    for text in given:
        name, is_pair, code = text.rpartition("=")
        if not is_pair:
            raise InputError(f"--missing-values {text} needs its column too, as the others have.")
        by_column.setdefault(name, []).append(code)
    return by_column
