"""The studies of several scenarios, and their summaries as tidy frames."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Finding, Findings
from jaxsurv._json import jsonable
from jaxsurv._results.display import Result, Table, number
from jaxsurv.simulate._jobs import naming
from jaxsurv.simulate._measures import TITLES, Measure
from jaxsurv.simulate._scenarios import described
from jaxsurv.simulate._study import Study, Truth

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Names = str | Sequence[str]
ScenarioTruth = Truth | Callable[..., Any]
_MOST_SHOWN = 30


def _truth_in(scenario: dict[str, Any], truth: ScenarioTruth | None) -> Any:
    if not callable(truth):
        return scenario.get(truth, truth) if isinstance(truth, str) else truth
    taken = inspect.signature(truth).parameters.values()
    if any(x.kind is x.VAR_KEYWORD for x in taken):
        return truth(**scenario)
    if unknown := [x.name for x in taken if x.name not in scenario and x.default is x.empty]:
        raise InputError(f"truth takes {unknown[0]!r}. Let it take some of {', '.join(scenario)}.")
    return truth(**{x.name: scenario[x.name] for x in taken if x.name in scenario})


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Grid(Result):
    """A ``Study`` for each of the ``scenarios``; ``[i]`` is that of the i-th.

    Each measure of ``Study`` gives a frame here, with a row for each scenario: its values, and then
    ``value``, ``mc_error``, ``n_used``, ``n_failed`` and the ``failures``. A list of fields, or a
    field that is a vector, gives further rows. A ``truth`` may also be the name of one of the
    scenarios' values, or a function of some of them, such as ``lambda tau: 2 * tau``.
    """

    scenarios: tuple[dict[str, Any], ...]
    studies: tuple[Study, ...]
    seed: int

    def __len__(self) -> int:
        return len(self.studies)

    def __iter__(self) -> Iterator[Study]:
        return iter(self.studies)

    def __getitem__(self, index: int) -> Study:
        if isinstance(index, str):
            raise InputError(f"A grid takes the number of a scenario first, as in [0][{index!r}].")
        return self.studies[index]

    def _frame(self, rows_of: Callable[[dict[str, Any], Study], Iterable[Any]]) -> "pd.DataFrame":
        import pandas as pd

        rows = []
        for scenario, study in zip(self.scenarios, self.studies, strict=True):
            with naming(scenario):
                rows += [scenario | row for row in rows_of(scenario, study)]
        return pd.DataFrame(rows)

    def _measured(
        self,
        measure: Measure,
        field: Names | None,
        truth: ScenarioTruth | None = None,
        other: str | None = None,
        **options: Any,
    ) -> "pd.DataFrame":
        def rows_of(scenario: dict[str, Any], study: Study) -> Iterator[dict[str, Any]]:
            last = "pvalue" if measure == "rejection_rate" else ""
            usual = [x for x in study._fields if x.endswith(last)] or [last]
            for name in [field] if isinstance(field, str) else usual if field is None else field:
                fields = [name] if other is None else [name, other]
                found = study._summary(measure, fields, _truth_in(scenario, truth), **options)
                yield from ({"field": name} | row for row in found.rows())

        return self._frame(rows_of)

    def mean(self, field: Names | None = None) -> "pd.DataFrame":
        """As ``Study.mean``; by default for every field."""
        return self._measured("mean", field)

    def rejection_rate(self, field: Names | None = None, level: float = 0.05) -> "pd.DataFrame":
        """As ``Study.rejection_rate``; by default for every field whose name ends in "pvalue"."""
        return self._measured("rejection_rate", field, level=level)

    def bias(self, field: Names, truth: ScenarioTruth) -> "pd.DataFrame":
        """As ``Study.bias``."""
        return self._measured("bias", field, truth)

    def mse(self, field: Names, truth: ScenarioTruth) -> "pd.DataFrame":
        """As ``Study.mse``."""
        return self._measured("mse", field, truth)

    def empirical_stderr(self, field: Names) -> "pd.DataFrame":
        """As ``Study.empirical_stderr``."""
        return self._measured("empirical_stderr", field)

    def model_stderr(self, field: Names, *, stderr: str | None = None) -> "pd.DataFrame":
        """As ``Study.model_stderr``."""
        return self._measured("model_stderr", field, stderr=stderr)

    def coverage(
        self, field: Names, truth: ScenarioTruth, *, stderr: str | None = None, level: float = 0.95
    ) -> "pd.DataFrame":
        """As ``Study.coverage``."""
        return self._measured("coverage", field, truth, stderr=stderr, level=level)

    def difference(
        self,
        field: Names,
        other: str,
        measure: Measure = "mean",
        *,
        truth: ScenarioTruth | None = None,
        level: float | None = None,
    ) -> "pd.DataFrame":
        """As ``Study.difference``."""
        return self._measured(measure, field, truth, other, level=level)

    def summary(
        self,
        field: Names,
        truth: ScenarioTruth | None = None,
        *,
        stderr: str | None = None,
        level: float = 0.95,
    ) -> "pd.DataFrame":
        """As ``Study.summary``, which has a column for each measure and for its error."""

        def rows_of(scenario: dict[str, Any], study: Study) -> Iterator[dict[str, Any]]:
            for name in [field] if isinstance(field, str) else field:
                for row in study._all_measures(name, _truth_in(scenario, truth), stderr, level):
                    _require_distinct(scenario, row)
                    yield row

        return self._frame(rows_of)

    def _stacked(self, frame_of: Callable[[Study], "pd.DataFrame"]) -> "pd.DataFrame":
        import pandas as pd

        own = pd.concat(dict(enumerate(map(frame_of, self.studies))))
        _require_distinct(self.scenarios[0], own.columns)
        places = own.index.get_level_values(0)
        values = pd.DataFrame(list(self.scenarios)).iloc[places].set_axis(own.index)
        return pd.concat([values, own], axis=1).droplevel(1).rename_axis("scenario")

    def failures(self) -> "pd.DataFrame":
        """``Study.failures`` for all the scenarios. The index is the scenario's number."""
        return self._stacked(Study.failures)

    def to_frame(self) -> "pd.DataFrame":
        """``Study.to_frame`` for all the scenarios. The index is the scenario's number."""
        return self._stacked(lambda x: x.to_frame().reset_index(names="replicate"))

    def plot(
        self,
        measure: Measure = "rejection_rate",
        field: Names | None = None,
        *,
        truth: ScenarioTruth | None = None,
        level: float | None = None,
        x: str | None = None,
    ) -> "Figure":
        """A measure against ``x``, with 95% Monte Carlo intervals and the counts of failures.

        By default ``x`` is the last of the scenarios' values that varies. Each field is a line, and
        each combination of the other values a panel.
        """
        from jaxsurv._results.plots.figure import figure_of
        from jaxsurv._results.plots.studies import plot_measure

        first, found = self.scenarios[0], self._measured(measure, field, truth, level=level)
        varying = [name for name in first if any(x[name] != first[name] for x in self.scenarios)]
        if (x := x or (varying or list(first))[-1]) not in first:
            raise InputError(f"x={x!r} is not in the scenarios. Use one of {', '.join(first)}.")
        others = [name for name in varying if name != x]
        titles = [described(row) for row in found[others].to_dict("records")] if others else ""
        panels = found.assign(_title=titles).groupby("_title", sort=False)
        if len(panels) > _MOST_SHOWN:
            raise InputError(
                f"That would be {len(panels):,} panels. Plot a part of the frame of {measure}()."
            )
        aims = {"bias": 0.0, "coverage": level or 0.95, "rejection_rate": level or 0.05}
        draw = partial(plot_measure, found, x, TITLES[measure], aims.get(measure))
        return figure_of([partial(draw, str(title), rows) for title, rows in panels], True)

    def to_dict(self) -> dict[str, Any]:
        studies = [x.to_dict() for x in self.studies]
        notes = {name: jsonable(getattr(self, name)) for name in ("findings", "reason", "cautions")}
        return notes | dict(seed=self.seed, scenarios=jsonable(self.scenarios), studies=studies)

    def _table(self) -> Table:
        rows = [
            (str(k), *map(str, scenario.values()), number(x.n_replicates), number(x.n_failed))
            for k, (scenario, x) in enumerate(zip(self.scenarios[:_MOST_SHOWN], self, strict=False))
        ]
        rest = len(self) - len(rows)
        notes = [f"And {rest:,} more." if rest else None, f"Fields: {', '.join(self[0]._fields)}."]
        header = ("", *self.scenarios[0], "replicates", "failed")
        return Table(f"Simulation grid (seed {self.seed})", rows, header, [*notes, *self._notes()])


def _require_distinct(scenario: dict[str, Any], columns: Iterable[str]) -> None:
    if shared := [x for x in columns if x in scenario]:
        raise InputError(
            f"{shared[0]!r} names both a scenario's value and a column of this frame. Rename one, "
            "or take the frame of each study, as in [0]."
        )


def grid_of(
    scenarios: Sequence[dict[str, Any]], studies: Sequence[Study], earlier: Iterable[Finding] = ()
) -> Grid:
    """The grid, with one finding about the failures of all its studies."""
    findings, counts = Findings("the study", earlier), [x.n_failed for x in studies]
    if most := max(counts):
        findings.add(
            Code.FAILED_REPLICATES,
            f"{sum(counts):,} replicates failed, in {sum(map(bool, counts)):,} of {len(counts):,} "
            f"scenarios; the most, {most:,}, for {described(scenarios[counts.index(most)])}. "
            "Summaries leave them out and count them. See failures().",
            failed=sum(counts),
        )
    fields: dict[str, Any] = dict(scenarios=tuple(scenarios), studies=tuple(studies))
    return Grid(seed=studies[0].seed, **fields, **findings.fields())
