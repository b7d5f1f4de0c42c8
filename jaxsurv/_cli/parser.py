"""The command's arguments. Nothing heavy is imported here, so that help is instant."""

import argparse
from typing import Any

from jaxsurv import __version__
from jaxsurv import _options as options
from jaxsurv._options import choices

EXAMPLES = {
    "truncation": ("channing", "aids", "simulated-stages"),
    "cox": ("channing",),
    "paired": ("retinopathy", "skin-grafts"),
    "current-status": ("coal-miners",),
    "double-truncation": ("simulated-registry",),
    "efron-petrosian": ("simulated-survey",),
    "transformation": ("simulated-cohort",),
}


def build_parser() -> argparse.ArgumentParser:
    """The parser of all the commands."""
    parser = argparse.ArgumentParser(
        prog="jaxsurv",
        description="Dependence in truncated, paired and current-status survival data.",
    )
    parser.add_argument("--version", action="version", version=f"jaxsurv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("truncation", "test and correct for dependence between entry and survival", _truncation),
        ("cox", "estimate hazard ratios, and check the model's assumptions", _cox),
        (
            "transformation",
            "correct for dependent truncation by a structural model",
            _transformation,
        ),
        ("double-truncation", "test and estimate a time that has limits on both sides", _double),
        ("efron-petrosian", "fit the luminosity evolution of a flux-limited survey", _survey),
        ("paired", "measure the association in censored pairs, and compare the members", _paired),
        (
            "current-status",
            "estimate onset and association of outcomes seen at one examination",
            _current_status,
        ),
    ):
        command = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        command.add_argument(
            "file",
            nargs="?",
            metavar="FILE",
            help="text, a workbook, Parquet, Feather, or a file of SAS, Stata, SPSS, R or an "
            "astronomy catalogue; - for stdin",
        )
        command.add_argument(
            "--example",
            nargs="?",
            const=EXAMPLES[name][0],
            choices=EXAMPLES[name],
            help="use bundled data instead of a file",
        )
        add_arguments(command.add_argument_group("columns"), command.add_argument_group("method"))
        _shared(command)
    return parser


def _choice(
    group: argparse._ArgumentGroup, flag: str, allowed: Any, about: str, default: str | None = None
) -> None:
    names = choices(allowed)
    group.add_argument(
        flag, choices=names, default=default or names[0], help=f"{about} (default: %(default)s)"
    )


def _resampling(group: argparse._ArgumentGroup, kind: str = "bootstrap") -> None:
    group.add_argument("--n-resamples", type=int, metavar="N", help=f"size of the {kind}")
    group.add_argument(
        "--seed", type=int, help=f"for the {kind}; by default one is drawn and shown"
    )


def _cohort(columns: argparse._ArgumentGroup) -> None:
    columns.add_argument("--entry", metavar="COL", help="time of entry")
    columns.add_argument("--time", metavar="COL", help="time of exit, on the same clock")
    columns.add_argument("--duration", metavar="COL", help="time since entry, in place of --time")
    columns.add_argument(
        "--duration-unit",
        choices=choices(options.DurationUnit),
        help="if it is not the entry's --unit",
    )
    columns.add_argument(
        "--study-end",
        metavar="END",
        help="a date, a time or a column: whoever has no exit by then is censored there",
    )
    columns.add_argument("--event", metavar="COL", help="status; without it every exit is an event")
    columns.add_argument("--id", metavar="COL", help="joins each subject's (start, stop] rows")
    columns.add_argument(
        "--drop-early-exits", action="store_true", help="leave out, and count, exits before entry"
    )


def _covariates(columns: argparse._ArgumentGroup, about: str) -> None:
    several: dict[str, Any] = dict(nargs="+", action="extend", metavar="COL")
    columns.add_argument("--covariates", **several, help=about)
    columns.add_argument(
        "--formula", metavar="TERMS", help="in their place, as in 'sex * bs(bmi, df=4)'"
    )
    columns.add_argument("--categorical", **several, help="covariates whose numbers are categories")


def _competing(columns: argparse._ArgumentGroup, result: str) -> None:
    columns.add_argument(
        "--competing",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help=f"statuses that rule the event out; the report then gives {result}",
    )


def _cluster(columns: argparse._ArgumentGroup) -> None:
    columns.add_argument("--cluster", metavar="COL", help="groups of related subjects")


def _copula(method: argparse._ArgumentGroup, about: str) -> None:
    method.add_argument(
        "--copula", nargs="+", action="extend", choices=choices(options.CopulaName), help=about
    )


def _boundary(method: argparse._ArgumentGroup) -> None:
    method.add_argument(
        "--boundary",
        choices=choices(options.Boundary),
        help="how tied times are taken (default: as the data show)",
    )


def _named_value(text: str) -> tuple[str, str]:
    name, is_pair, value = text.partition("=")
    if not is_pair:
        raise argparse.ArgumentTypeError(f"{text!r} must be a column and its value, as in sex=male")
    return name, value


def _cox(columns: argparse._ArgumentGroup, method: argparse._ArgumentGroup) -> None:
    _cohort(columns)
    _covariates(columns, "of the model; with --id they may change from row to row")
    columns.add_argument(
        "--reference",
        nargs="+",
        action="extend",
        type=_named_value,
        metavar="COL=LABEL",
        help="the category to compare the others with (default: the first)",
    )
    _cluster(columns)
    columns.add_argument(
        "--strata", nargs="+", action="extend", metavar="COL", help="each has its own baseline"
    )
    columns.add_argument(
        "--sampling-weights", metavar="COL", help="the inverse of the chance of being sampled"
    )
    columns.add_argument("--offset", metavar="COL", help="a known part of the log hazard")
    _choice(method, "--ties", options.CoxFitTies, "for tied events")
    method.add_argument(
        "--variance",
        choices=choices(options.CoxVariance),
        help="(default: robust with clusters or sampling weights, and else model)",
    )
    _boundary(method)
    _competing(columns, "each outcome's ratios, and the profiles' absolute risks")
    values: dict[str, Any] = dict(
        nargs="+", action="append", type=_named_value, metavar="COL=VALUE"
    )
    method.add_argument(
        "--profile", **values, help="add the curve for these values; may be repeated"
    )
    method.add_argument(
        "--standardise", **values, help="add the mean curve if all had these; may be repeated"
    )
    method.add_argument(
        "--over", choices=choices(options.Standard), help="who all are (default: sample)"
    )
    method.add_argument(
        "--times", nargs="+", type=float, metavar="T", help="at which to tabulate the curves"
    )
    method.add_argument(
        "--start", type=float, metavar="T", help="the curves are for those alive then"
    )


def _truncation(columns: argparse._ArgumentGroup, method: argparse._ArgumentGroup) -> None:
    _cohort(columns)
    _covariates(columns, "to adjust the test for")
    _cluster(columns)
    _competing(columns, "the cumulative incidence")
    columns.add_argument(
        "--right-truncated",
        action="store_true",
        help="report on --entry, seen only if it is at most --time",
    )
    method.add_argument(
        "--weight",
        nargs="+",
        action="extend",
        metavar="W",
        help=f"{', '.join(choices(options.TruncationWeight))} or a number rho; the first decides "
        "(default: all four)",
    )
    method.add_argument(
        "--censoring",
        choices=choices(options.Censoring),
        help="A, independent of entry, or B, entry plus a follow-up (default: B for the "
        "estimates, and A for the weights)",
    )
    _choice(method, "--variance", options.TruncationVariance, "of the tests and the fit")
    _choice(method, "--kendall-variance", options.KendallVariance, "for the interval of tau")
    _boundary(method)
    _choice(method, "--ties", options.Ties, "for tied entries; average is fast with any")
    method.add_argument(
        "--tied-censoring",
        choices=choices(options.TiedCensoring),
        help="for tau; omit, as published (default: as the boundary rule has it)",
    )
    _choice(method, "--alternative", options.Association, "of the tests")
    _copula(method, "families to fit, even with nothing to correct (default: the first three)")
    _choice(method, "--method", options.FitMethod, "of the fit")
    method.add_argument(
        "--floor-exponent",
        type=float,
        default=0.1,
        metavar="A",
        help="the fit skips risk sets below B n^A (default: 0.1)",
    )
    method.add_argument("--floor-scale", type=float, default=1.0, metavar="B", help="(default: 1)")
    method.add_argument(
        "--start", type=float, metavar="T", help="use only those alive at this time"
    )
    method.add_argument(
        "--lag", type=float, metavar="T", help="start each follow-up this long after entry"
    )
    method.add_argument(
        "--horizon",
        type=float,
        metavar="T",
        help="with --by, compare mean survival up to this time",
    )
    _resampling(method, "permutation test")


def _root(method: argparse._ArgumentGroup, parameter: str, bounds: tuple[float, float]) -> None:
    method.add_argument(
        "--bounds",
        nargs=2,
        type=float,
        default=bounds,
        metavar=("LOW", "HIGH"),
        help=f"where to search for {parameter} (default: {bounds[0]:g} {bounds[1]:g})",
    )
    _resampling(method, "curve's bootstrap")


def _transformation(columns: argparse._ArgumentGroup, method: argparse._ArgumentGroup) -> None:
    _cohort(columns)
    _choice(method, "--scale", options.Scale, "on which entry is transformed")
    _boundary(method)
    _root(method, "a", options.STRUCTURAL_BOUNDS)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _survey(columns: argparse._ArgumentGroup, method: argparse._ArgumentGroup) -> None:
    columns.add_argument("--value", metavar="COL", help="luminosity or absolute magnitude")
    columns.add_argument("--limit", metavar="COL", help="the faintest seen at that redshift")
    columns.add_argument("--redshift", metavar="COL")
    columns.add_argument("--flux", metavar="COL", help="in place of --value and --limit")
    columns.add_argument(
        "--flux-limit", type=_number_or_name, metavar="F", help="a number, or a column"
    )
    columns.add_argument("--k-correction", metavar="COL", help="multiplies each luminosity")
    columns.add_argument(
        "--cut-below-limit", action="store_true", help="leave out, and count, fainter sources"
    )
    method.add_argument(
        "--cosmology",
        nargs="+",
        metavar="C",
        help="a name of astropy's, or H0 and the matter density (default: Planck18)",
    )
    method.add_argument(
        "--spectral-index", type=float, metavar="A", help="if the flux goes as frequency^A"
    )
    method.add_argument("--scan", action="store_true", help="add k against a raised limit")
    method.add_argument("--rate", action="store_true", help="add the density against redshift")
    method.add_argument("--transient", action="store_true", help="add the rate of events instead")
    method.add_argument(
        "--exposure", type=float, metavar="E", help="share of the sky; times years if transient"
    )
    method.add_argument(
        "--transform", choices=choices(options.EvolutionScale), help="the scale of the values"
    )
    method.add_argument(
        "--side",
        choices=choices(options.LimitSide),
        help="of the limits (default: upper for magnitudes)",
    )
    _choice(method, "--boundary", options.Boundary, "whether a value on its limit is seen")
    _root(method, "k", options.EVOLUTION_BOUNDS)


def _double(columns: argparse._ArgumentGroup, method: argparse._ArgumentGroup) -> None:
    columns.add_argument("--time", metavar="COL", help="the time or value of interest")
    columns.add_argument("--lower", metavar="COL", help="the least that could have been seen")
    columns.add_argument("--upper", metavar="COL", help="the most; either limit may be left out")
    columns.add_argument("--covariate", metavar="COL", help="test the time against this too")
    _covariates(columns, "for hazard ratios")
    _choice(method, "--variance", options.DoubleVariance, "of the tests")
    method.add_argument(
        "--boundary",
        choices=choices(options.Boundary),
        help="whether a time on a limit is seen (default: rounded, if any is)",
    )


def _paired(columns: argparse._ArgumentGroup, method: argparse._ArgumentGroup) -> None:
    for member in (1, 2):
        columns.add_argument(
            f"--time{member}", metavar="COL", help=f"wide data: time of member {member}"
        )
        columns.add_argument(f"--event{member}", metavar="COL", help="and its status")
    columns.add_argument("--id", metavar="COL", help="long data: the pair that a row belongs to")
    columns.add_argument(
        "--member", metavar="COL", help="which of the two it is (default: row order)"
    )
    columns.add_argument(
        "--first", metavar="LABEL", help="member 1 (default: the first in sort order)"
    )
    columns.add_argument("--time", metavar="COL", help="its time")
    columns.add_argument("--event", metavar="COL", help="and its status")
    _choice(method, "--weight", options.LogrankWeight, "of the log-rank test")
    _choice(method, "--variance", options.LogrankVariance, "of the log-rank test", "V10")
    _choice(method, "--hazard-alternative", options.HazardOrder, "for the hazard of member 1")
    _choice(method, "--method", options.IndependenceMethod, "of the independence test", "SL2")
    _choice(method, "--independence-weight", options.IndependenceWeight, "of that test")
    _choice(method, "--alternative", options.Association, "of that test")
    method.add_argument(
        "--all-variants", action="store_true", help="add the tables of every variant"
    )
    _copula(method, "families for Kendall's tau (default: the first three)")
    _choice(method, "--statistic", options.JointStatistic, "of the joint survival test")
    method.add_argument(
        "--horizon", type=float, metavar="T", help="last event time used by that test"
    )
    _resampling(method)


def _current_status(columns: argparse._ArgumentGroup, method: argparse._ArgumentGroup) -> None:
    several: dict[str, Any] = dict(nargs="+", action="extend", metavar="COL")
    columns.add_argument("--time", **several, help="monitoring time: one, or one for each status")
    columns.add_argument("--status", **several, help="whether each outcome had happened by then")
    _covariates(columns, "for hazard ratios, and a test of independence given them")
    method.add_argument(
        "--bands",
        nargs="+",
        type=_number_or_name,
        metavar="EDGE",
        help="if the times are groups, as of age; or exact, if they are not",
    )
    _copula(method, "families for Kendall's tau (default: the first three)")
    _choice(method, "--method", options.CurrentStatusMethod, "of the test")
    method.add_argument(
        "--weight", choices=choices(options.CurrentStatusWeight), help="(default: none)"
    )
    method.add_argument(
        "--monitoring", choices=choices(options.Monitoring), help="for --method analytic"
    )
    method.add_argument(
        "--no-bias-adjust",
        dest="bias_adjust",
        action="store_false",
        help="for bootstrap and analytic",
    )
    _choice(method, "--alternative", options.Association, "of the test")
    _resampling(method)


def _shared(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading the file")
    reading.add_argument(
        "--event-value",
        action="append",
        default=[],
        metavar="LABEL",
        help="the status that means an event; may be repeated",
    )
    reading.add_argument(
        "--count", dest="case_weights", metavar="COL", help="how many subjects each row stands for"
    )
    _choice(reading, "--missing", options.Missing, "what to do with rows that lack a value")
    reading.add_argument(
        "--missing-values",
        nargs="+",
        action="extend",
        metavar="CODE",
        help="codes that mean missing: in one column, as in bmi=999, or in all",
    )
    reading.add_argument(
        "--accept",
        nargs="+",
        action="extend",
        default=[],
        metavar="CODE",
        help="go on despite the doubts with these codes, which a refusal names",
    )
    reading.add_argument(
        "--origin", metavar="COL", help="birth or diagnosis, subtracted from the times"
    )
    reading.add_argument(
        "--unit",
        choices=choices(options.Unit),
        help="of the times; dates are converted to it (default: days)",
    )
    reading.add_argument(
        "--serial-days", action="store_true", help="the times are day counts, to convert to --unit"
    )
    reading.add_argument(
        "--round", type=int, metavar="DIGITS", help="round the times, to mend broken ties"
    )
    reading.add_argument(
        "--date-order", choices=choices(options.DateOrder), help="if the dates do not show it"
    )
    reading.add_argument(
        "--decimal", choices=choices(options.DecimalMark), help="if the numbers do not show it"
    )
    reading.add_argument(
        "--delimiter", metavar="CHAR", help="a character, or tab (default: detected)"
    )
    reading.add_argument("--encoding", help="such as cp1250 (default: detected)")
    reading.add_argument(
        "--sheet",
        metavar="NAME",
        help="or table, or file in a zip (default: the one with the columns)",
    )
    for flag, default, what in (
        ("--max-size", options.MAX_FILE_MB, "the unpacked file"),
        ("--max-line", options.MAX_LINE_MB, "a line of text"),
    ):
        reading.add_argument(
            flag,
            type=float,
            default=default,
            metavar="MB",
            help=f"limit on {what}; inf for none (default: %(default)g)",
        )
    output = command.add_argument_group("report")
    output.add_argument(
        "--by", metavar="COL", help="add results for each group, and stratified tests"
    )
    output.add_argument("--json", action="store_true", help="print JSON instead of text")
    output.add_argument("--plot", metavar="OUT", help="save a figure, as png, pdf or svg")
    output.add_argument("--dpi", type=int, help="of the figure (default: 200)")
    output.add_argument(
        "--max-work",
        type=float,
        default=options.REPORT_MAX_WORK,
        metavar="N",
        help="skip an analysis that needs more; inf for no limit (default: %(default).0e)",
    )
    output.add_argument("--no-cache", action="store_true", help="do not keep compiled code on disk")
    output.add_argument("--no-progress", action="store_true", help="show no progress bars")
