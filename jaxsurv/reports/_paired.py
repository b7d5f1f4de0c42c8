"""``reports.paired``, for data with one row for each pair or for each member."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError, UnsuitedError
from jaxsurv._files.options import Reading
from jaxsurv._files.roles import Roles
from jaxsurv._inputs.checking import Column, Source, check_columns
from jaxsurv._inputs.columns import Columns, require_events, require_rows
from jaxsurv._inputs.messages import label_order, quoted
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.names import folded
from jaxsurv._options import (
    PAIR_COLUMNS,
    REPORT_MAX_WORK,
    Association,
    CopulaName,
    HazardOrder,
    IndependenceMethod,
    IndependenceWeight,
    JointStatistic,
    LogrankVariance,
    LogrankWeight,
    Missing,
    check_option,
)
from jaxsurv._paired.calls import copula_fit, joint_survival, residual_tests
from jaxsurv._paired.calls.joint_survival import Options as JointOptions
from jaxsurv._paired.calls.joint_survival import margins_of, surface_of
from jaxsurv._paired.calls.residual_tests import IndependenceOptions, LogrankOptions, as_frame
from jaxsurv._paired.calls.sample import CheckedPairs
from jaxsurv._results.curves import median_text
from jaxsurv._results.display import Table, number, p_equals, pvalue_text
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv._wording import option
from jaxsurv.copulas import Copula
from jaxsurv.reports._arguments import Data, Names, require
from jaxsurv.reports._association import compare_taus, families_for, led_by_tau
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._report import Report, assemble, in_64_bits
from jaxsurv.reports._section import (
    LEVEL,
    Section,
    association_sentence,
    not_computed,
    own_findings,
    qualified,
    run_all,
    tests_table,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOGRANK, _INDEPENDENCE, _JOINT = "equal survival", "independence", "joint survival"
_TAU = "Kendall's tau"


@in_64_bits
def paired(
    time1: Column | None = None,
    event1: Column | None = None,
    time2: Column | None = None,
    event2: Column | None = None,
    *,
    data: Data = None,
    id: Column | None = None,
    member: Column | None = None,
    first: object = None,
    time: Column | None = None,
    event: Column | None = None,
    by: Column | None = None,
    weight: LogrankWeight = "logrank",
    variance: LogrankVariance = "V10",
    hazard_alternative: HazardOrder = "two-sided",
    method: IndependenceMethod = "SL2",
    independence_weight: IndependenceWeight = "W1",
    alternative: Association = "two-sided",
    all_variants: bool = False,
    copula: CopulaName | Copula | Sequence[CopulaName | Copula] | None = None,
    statistic: JointStatistic = "cvm",
    horizon: float | tuple[float, float] | None = None,
    n_resamples: int | None = None,
    seed: int | None = None,
    case_weights: Column | None = None,
    missing: Missing = "raise",
    max_work: float | None = REPORT_MAX_WORK,
    **reading: Unpack[Reading],
) -> Report:
    """Measure and test the association within censored pairs, and compare the two members.

    Parameters
    ----------
    time1, event1, time2, event2
        For data with one row for each pair: each member's time and status.
    id, member, first, time, event
        For data with one row for each member: the pair; which member the row is, by default in the
        order of the rows; the label of member 1, by default the first in sort order; the time; and
        the status.
    weight, variance, hazard_alternative
        The ``weight``, ``variance`` and ``alternative`` of ``jaxsurv.paired_logrank_test``.
    method, independence_weight, alternative
        The ``method``, ``weight`` and ``alternative`` of ``jaxsurv.paired_independence_test``.
    all_variants
        Whether to add the p-values of every variant of both tests.
    copula
        The families for Kendall's tau, as for ``jaxsurv.fit_paired_copula``. By default Clayton's,
        Frank's and Gumbel's are compared.

    The other arguments are those of ``jaxsurv.joint_survival_test``.
    """
    check_option("method", method, IndependenceMethod)
    check_option("independence_weight", independence_weight, IndependenceWeight)
    check_option("alternative", alternative, Association)
    check_option("hazard_alternative", hazard_alternative, HazardOrder)
    names = Names(data)
    wide = names.each(time1=time1, event1=event1, time2=time2, event2=event2)
    long = names.each(id=id, member=member, time=time, event=event)
    shared = names.each(case_weights=case_weights, by=by)
    counts, is_long, remark = shared["case_weights"], any(long.values()) or first is not None, None
    if is_long and any(wide.values()):
        raise InputError(
            f"Use {option('time1')} and {option('time2')} for wide data, or {option('id')} and "
            f"{option('time')} for long data, not both."
        )
    if is_long:
        require(id=id, time=time)
        if first is not None:
            require(member=member)
        roles = Roles(
            [long["time"]],
            [long["event"]],
            [long["id"], long["member"]],
            [long["id"]],
            counts=counts,
            by=shared["by"],
        )
        source = names.read(roles, reading)
        columns, members = check_long(source, long | shared, first, Handling(missing))
        if member is None:
            remark = f"Without {option('member')}, the earlier row of each pair is member 1."
    else:
        require(
            f", or with {option('id')} and {option('time')} for long data", time1=time1, time2=time2
        )
        if event1 is not None or event2 is not None:
            require(event1=event1, event2=event2)
        members, statuses = (wide["time1"], wide["time2"]), [wide["event1"], wide["event2"]]
        source = names.read(Roles(members, statuses, counts=counts, by=shared["by"]), reading)
        always = np.ones(len(source[members[0]]))
        given = [always if name is None else name for name in wide.values()]
        columns = CheckedPairs.check(given, source, Handling(missing), case_weights=counts).columns
    resamples = JointOptions.n_resamples if n_resamples is None else n_resamples
    joint = JointOptions(
        statistic=statistic, horizon=horizon, n_resamples=resamples, seed=seed, max_work=max_work
    )
    plan = _Plan(
        members,
        source.axis,
        LogrankOptions(weight=weight, variance=variance, alternative=hazard_alternative),
        IndependenceOptions(method=method, weight=independence_weight, alternative=alternative),
        joint,
        all_variants,
        copula,
    )
    return assemble(
        "paired", source, columns, plan.analyse, plan.stratify, remark, 1 + is_long, compare_taus
    )


@dataclass(frozen=True)
class _Plan:
    members: tuple[str, str]
    axis: Callable[[str], str]
    logrank: LogrankOptions
    independence: IndependenceOptions
    joint: JointOptions
    all_variants: bool
    copula: Any

    def _tested(
        self, sample: CheckedPairs, overall: Section | None, **more: Callable[[], TestResult]
    ) -> Section:
        jobs: dict[str, Callable[[], Any]] = {
            _TAU: partial(copula_fit.run, sample, families_for(self.copula, overall)),
            _LOGRANK: lambda: residual_tests.run(sample, self.logrank)[0],
            _INDEPENDENCE: lambda: residual_tests.run(sample, self.independence)[0],
        }
        tests, skipped = run_all(jobs | more, len(sample.columns), optional=[_TAU, _INDEPENDENCE])
        fit = tests.pop(_TAU, None)
        tested = Section(
            {"tests": tests, "skipped": skipped},
            [tests_table("Tests", {_described(name, test): test for name, test in tests.items()})],
            self._verdict(tests),
            [*own_findings(*tests.values()), *not_computed(skipped)],
        )
        return led_by_tau(tested, fit, "the times within a pair")

    def stratify(self, columns: Columns, overall: Section | None) -> Section:
        """One tau for all the groups, and the tests that have a z, summed over them."""
        return self._tested(CheckedPairs(columns), overall)

    def analyse(self, columns: Columns, overall: Section | None) -> Section:
        """The members' survival, Kendall's tau, and the tests of equality and of independence."""
        require_events(columns, "event1", "event2")
        sample = CheckedPairs(columns)
        joint = partial(joint_survival.run, sample, self.joint)
        tested = self._tested(sample, overall, **{_JOINT: joint})
        n, curves = columns.subjects(), dict(zip(self.members, margins_of(sample), strict=True))
        members: list[dict[str, Any]] = [
            dict(name=name, events=events, censored=n - events, median=curve.median)
            for (name, curve), events in zip(curves.items(), sample.n_events, strict=True)
        ]
        rows = [
            (x["name"], number(x["events"]), number(x["censored"]), median_text(x["median"]))
            for x in members
        ]
        header = ("member", "events", "censored", "median survival")
        content, tables = {"n": n, "members": members, **tested.content}, list(tested.tables)
        if self.all_variants:
            frames = self._variants(sample, _INDEPENDENCE in tested.content["tests"])
            content["variants"] = {
                name: x.reset_index().to_dict("records") for name, x in frames.items()
            }
            tables += [_variants_table(name, frame) for name, frame in frames.items()]
        return replace(
            tested,
            content=content,
            tables=[Table(f"{n:,} pairs", rows, header), *tables],
            curves=Curves(curves, self.axis("time"), "survival"),
            panels=partial(self._panels, sample),
        )

    def _variants(self, sample: CheckedPairs, with_independence: bool) -> dict[str, pd.DataFrame]:
        run = partial(residual_tests.run, sample, every_variant=True)
        frames = {_LOGRANK: as_frame(run(self.logrank))}
        if with_independence:
            frames[_INDEPENDENCE] = as_frame(run(self.independence))
        return frames

    def _panels(self, sample: CheckedPairs) -> list[Callable[["Axes"], object]]:
        from jaxsurv._results.plots.samples import plot_joint_survival

        try:
            joint = surface_of(sample)
        except UnsuitedError:
            return []
        return [lambda ax: plot_joint_survival(joint, ax, [*map(self.axis, self.members)])]

    def _verdict(self, tests: Mapping[str, TestResult]) -> str:
        logrank, (first, second) = tests[_LOGRANK], self.members
        evidence = f"(paired log-rank test, {p_equals(logrank.pvalue)})"
        if logrank.reason:
            sentence = "These data cannot tell whether the members differ in survival."
        elif logrank.pvalue < LEVEL:
            order = "longer" if logrank.direction == "less" else "shorter"
            sentence = f"Survival is {order} for {first!r} than for {second!r} {evidence}."
        else:
            how = {"less": "in favour of the first", "greater": "in favour of the second"}.get(
                logrank.alternative or "", "in survival"
            )
            sentence = f"There is no clear evidence that the members differ {how} {evidence}."
        if test := tests.get(_INDEPENDENCE):
            name = f"{test.options['method']} test"
            associated = association_sentence(test, "the times within a pair", name)
            return f"{qualified(associated, test)} {sentence}"
        return sentence


def _described(name: str, test: TestResult) -> str:
    options = ", ".join(str(x) for x in test.options.values() if x is not None)
    return f"{name} ({options})" if test.seed is None else f"{name} ({options}; seed {test.seed})"


def _variants_table(name: str, frame: pd.DataFrame) -> Table:
    weights, variants = (frame.index.unique(level) for level in (0, 1))
    rows = [(x, *(pvalue_text(frame.pvalue[weight, x]) for weight in weights)) for x in variants]
    return Table(f"p-values of every test of {name}", rows, ("", *weights))


def check_long(
    source: Source, given: Mapping[str, Any], first: object, handling: Handling
) -> tuple[Columns, tuple[str, str]]:
    """One row for each pair, in the place of its first member; and the names of the members.

    ``given`` names the columns "id", "member", "time", "event" and "case_weights".
    """
    rows = check_columns(
        {"time": given["time"]},
        {"event": given["event"]} if given["event"] else {},
        labels={"pair": given["id"], "member": given["member"]},
        case_weights=given["case_weights"],
        data=source,
        handling=handling,
        lacks_status=not given["event"],
    )
    pair = rows["pair"].astype(np.int64)
    sizes = np.bincount(pair)[pair]
    if (unpaired := (sizes > 2) | ((sizes == 1) & (handling.missing == "raise"))).any():
        raise InputError(
            f"Column {given['id']!r} must have two rows for each pair, but not for "
            f"{quoted(rows.levels['pair'][code] for code in np.unique(pair[unpaired]))}: see "
            f"{rows.where(unpaired)}. Correct them; {option('missing', 'drop')} leaves out single "
            "rows."
        )
    rows = require_rows(rows.without(sizes == 1, "missing"), 2)
    is_second, members = _second_members(rows, given["member"], first)
    one, other = np.lexsort((is_second, rows["pair"])).reshape(-1, 2).T
    pairs = rows.subset(one)
    problems = {
        f"Column {given['member']!r} is the same for both members": is_second[one]
        == is_second[other]
    }
    for name in rows.values.keys() & {"by", "case_weights"}:
        problems[f"The members differ in {rows.labels[name]}"] = (
            rows[name][one] != rows[name][other]
        )
    for problem, faulty in problems.items():
        if faulty.any():
            raise InputError(f"{problem}, for the pairs {pairs.at(faulty)}. Correct it.")
    time, event = rows["time"], rows.values.get("event", np.ones(len(rows), bool))
    wide = dict(zip(PAIR_COLUMNS, (time[one], event[one], time[other], event[other]), strict=True))
    labels = {name: f"the {name[:-1]} of member {name[-1]}" for name in PAIR_COLUMNS}
    joined = replace(pairs, values=pairs.values | wide, labels=pairs.labels | labels)
    return CheckedPairs.of(joined).columns, members


def _second_members(
    rows: Columns, member: str | None, first: object
) -> tuple[np.ndarray, tuple[str, str]]:
    """Which rows are member 2, and the names of the members."""
    if member is None:
        return pd.Series(rows["pair"]).duplicated().to_numpy(), ("first row", "second row")
    codes = {rows.levels["member"][int(code)]: code for code in np.unique(rows["member"])}
    labels = sorted(codes, key=label_order)
    if len(labels) != 2:
        raise InputError(
            f"Column {member!r} must have two values, but has: {quoted(labels)}. Correct it."
        )
    if first is not None:
        if folded(first) not in map(folded, labels):
            raise InputError(
                f"{option('first', first)} is not a value of {member!r}: {quoted(labels)}."
            )
        labels.sort(key=lambda label: folded(label) != folded(first))
    return rows["member"] == codes[labels[1]], (
        f"{member} = {labels[0]}",
        f"{member} = {labels[1]}",
    )
