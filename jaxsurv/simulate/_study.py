"""The replicates of a simulation: their failures, and summaries of them."""

import difflib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsurv._core.backend import own_settings
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Finding, Findings
from jaxsurv._inputs.arguments import check_count, check_level
from jaxsurv._inputs.failures import Failure
from jaxsurv._json import jsonable
from jaxsurv._options import check_option
from jaxsurv._results.display import Result, Table, number
from jaxsurv._results.inference import critical_value
from jaxsurv.simulate._measures import TITLES, Measure, Measured, Summary, failures_text
from jaxsurv.simulate._replicates import Fields, fields_of, key_of_replicate

if TYPE_CHECKING:
    import pandas as pd

# A number, an array for a field that is one, or the name of a field that holds it.
Truth = ArrayLike | str

_FLAGS = ("ok", "converged")
# The twins' fields whose error is the plain ``stderr`` beside them.
_ESTIMATES = ("estimate", "statistic", "coef", "coefficients", "incidence")
_USUAL_LEVELS = {"coverage": 0.95, "rejection_rate": 0.05}
_NEED_TRUTH = ("bias", "mse", "coverage")


def _beside(field: str, name: str) -> str:
    return "".join(field.rpartition(".")[:2]) + name


def _anywhere(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))


def _spread(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Values with the replicates first, repeated along any further axes of a shape."""
    return np.broadcast_to(values.reshape(values.shape + (1,) * (len(shape) - values.ndim)), shape)


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Study(Result):
    """``results`` is what the function returned, with the replicates along the first axis.

    A field is named by its path, such as "pvalue" or "clayton.z"; a bare array is "value". It has
    failed where it is NaN, or where an ``ok`` or ``converged`` beside it is False. A ``truth`` is a
    number, an array for a field that is one, or the name of a field that holds it.
    """

    results: Any
    n_replicates: int
    seed: int

    @cached_property
    def _fields(self) -> Fields:
        return fields_of(self.results)

    def __getitem__(self, field: str) -> np.ndarray:
        if not isinstance(field, str) or field not in self._fields:
            near = difflib.get_close_matches(str(field), self._fields, 12, 0)
            raise InputError(f"There is no field {field!r}. The nearest are {', '.join(near)}.")
        return self._fields[field]

    def key(self, index: int) -> jax.Array:
        """The key of one replicate. In 64-bit mode, the function gives that replicate for it."""
        if check_count("index", index, 0) >= self.n_replicates:
            raise InputError(f"index={index} is past the last replicate, {self.n_replicates - 1}.")
        with own_settings():
            return key_of_replicate(self.seed, index)

    def _failed(self, field: str) -> np.ndarray:
        """In the field's own shape."""
        failed = np.isnan(self[field])
        for name in _FLAGS:
            if (flag := self._fields.get(_beside(field, name))) is not None:
                is_by_element = flag.shape == failed.shape[: flag.ndim]
                failed |= _spread(
                    flag == 0 if is_by_element else _anywhere(flag == 0), failed.shape
                )
        return failed

    def _reasons(self, fields: Iterable[str]) -> dict[tuple[int, str], str]:
        """The first of some fields that failed for each replicate and reason."""
        found: dict[tuple[int, str], str] = {}
        texts = {x.value: x.text for x in Failure if x}
        for field in fields:
            codes = self._fields.get(_beside(field, "failure"), np.zeros(self.n_replicates, int))
            for k in np.flatnonzero(_anywhere(self._failed(field))).tolist():
                unsaid = "NaN" if np.isnan(self[field][k]).any() else "a False ok or converged"
                found.setdefault((k, texts.get(codes[k].max(), unsaid)), field)
        return found

    def _counted(self, fields: Iterable[str]) -> dict[str, int]:
        """How many replicates failed for each reason; each counts once, under its first."""
        firsts = {k: reason for k, reason in reversed(self._reasons(fields))}
        return dict(Counter(firsts.values()).most_common())

    @property
    def failed(self) -> np.ndarray:
        """Whether any field of each replicate failed."""
        return np.any([_anywhere(self._failed(field)) for field in self._fields], axis=0)

    @property
    def n_failed(self) -> int:
        """How many replicates failed."""
        return int(self.failed.sum())

    def failures(self) -> "pd.DataFrame":
        """A row for each failed ``replicate`` and ``reason``, with the first such ``field``."""
        import pandas as pd

        rows = sorted((k, field, why) for (k, why), field in self._reasons(self._fields).items())
        return pd.DataFrame(rows, columns=["replicate", "field", "reason"])

    def _stderr_of(self, field: str) -> str:
        own, plain = f"{field}_stderr", _beside(field, "stderr")
        takes_plain = field.rpartition(".")[2] in _ESTIMATES and plain in self._fields
        return plain if takes_plain and own not in self._fields else own

    def _in_shape_of(self, field: str, name: str, values: Any) -> np.ndarray:
        """A truth or an error, for each replicate and element of a field."""
        shape = self[field].shape
        try:
            if isinstance(values, str):
                return _spread(self[values], shape)
            return np.broadcast_to(np.asarray(values, float), shape[1:])
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name}={values!r:.60} must be numbers that suit {field!r}, whose shape in one "
                f"replicate is {shape[1:]}."
            ) from error

    def _values(
        self, measure: Measure, field: str, truth: Truth | None, stderr: str | None, level: float
    ) -> tuple[np.ndarray, list[str]]:
        """What a measure takes from each replicate, and the fields that this needs."""
        values, needs = 1.0 * self[field], [field, *[truth] * isinstance(truth, str)]
        if truth is not None:
            if np.isnan(true := self._in_shape_of(field, "truth", truth)).all():
                raise InputError(f"truth is NaN for {field!r}. Give the true value.")
            values = values - true
        if measure in ("coverage", "model_stderr"):
            needs.append(stderr := stderr or self._stderr_of(field))
            errors = self._in_shape_of(field, "stderr", stderr)
            if measure == "model_stderr":
                return errors, needs  # type: ignore[return-value]
            values = 1.0 * (np.abs(values) <= critical_value(level) * errors)
        if measure == "rejection_rate":
            values = 1.0 * (values <= level)
        return values**2 if measure == "mse" else values, needs  # type: ignore[return-value]

    def _summary(
        self,
        measure: Measure,
        fields: list[str],
        truth: Truth | None = None,
        stderr: str | None = None,
        level: float | None = None,
    ) -> Summary:
        """A measure of one field, or its paired difference between two."""
        check_option("measure", measure, Measure)
        if (truth is None) == (measure in _NEED_TRUTH):
            remedy = "needs truth=" if truth is None else "takes no truth. Leave it out"
            raise InputError(f"The measure {measure!r} {remedy}.")
        if level is not None and measure not in _USUAL_LEVELS:
            raise InputError(f"The measure {measure!r} takes no level. Leave it out.")
        check_level(level := _USUAL_LEVELS.get(measure, 0.5) if level is None else level)
        if len({self[x].shape for x in fields}) > 1:
            raise InputError(
                f"{fields[0]!r} and {fields[1]!r} differ in shape, so cannot be paired."
            )
        with np.errstate(invalid="ignore", divide="ignore"):
            each = [self._values(measure, x, truth, stderr, level) for x in fields]
            needs, shape = [x for _, names in each for x in names], self[fields[0]].shape
            used = ~np.any([_spread(self._failed(x), shape) for x in needs], axis=0)
            found, *other = (Measured.of(measure, values, used) for values, _ in each)
            found = found.less(*other) if other else found
            is_spread = measure == "empirical_stderr" and not other
            error = found.error_of_spread() if is_spread else found.error()
        figures = dict(
            value=found.value, mc_error=error, n_used=used.sum(0), n_failed=(~used).sum(0)
        )
        title = TITLES[measure] + f" at {level:g}" * (measure in _USUAL_LEVELS)
        return Summary(
            name=f"{title} ({' less '.join(fields)})",
            failures=self._counted(needs),
            **{name: x if x.ndim else x.item() for name, x in figures.items()},
        )

    def mean(self, field: str = "value") -> Summary:
        """The mean of a field; for a flag, the share in which it is True."""
        return self._summary("mean", [field])

    def rejection_rate(self, field: str = "pvalue", level: float = 0.05) -> Summary:
        """The share of p-values at or below the level."""
        return self._summary("rejection_rate", [field], level=level)

    def bias(self, field: str, truth: Truth) -> Summary:
        """The mean error of an estimate."""
        return self._summary("bias", [field], truth)

    def mse(self, field: str, truth: Truth) -> Summary:
        """The mean squared error of an estimate."""
        return self._summary("mse", [field], truth)

    def empirical_stderr(self, field: str) -> Summary:
        """The standard deviation of an estimate. Its own error takes the estimate to be normal."""
        return self._summary("empirical_stderr", [field])

    def model_stderr(self, field: str, *, stderr: str | None = None) -> Summary:
        """The root mean square of an estimate's standard error, named as in ``coverage``."""
        return self._summary("model_stderr", [field], stderr=stderr)

    def coverage(
        self, field: str, truth: Truth, *, stderr: str | None = None, level: float = 0.95
    ) -> Summary:
        """How often the normal interval holds the truth.

        ``stderr`` is FIELD_stderr by default, or the one beside an ``estimate`` or a ``coef``.
        """
        return self._summary("coverage", [field], truth, stderr, level)

    def difference(
        self,
        field: str,
        other: str,
        measure: Measure = "mean",
        *,
        truth: Truth | None = None,
        level: float | None = None,
    ) -> Summary:
        """A measure of one field less that of another, on the replicates in which neither failed.

        The measure is the name of another method, such as "mse" or "rejection_rate". The error
        allows for the two having seen the same samples.
        """
        return self._summary(measure, [field, other], truth, level=level)

    def _all_measures(
        self, field: str, truth: Truth | None, stderr: str | None, level: float
    ) -> list[dict[str, Any]]:
        has_stderr = stderr is not None or self._stderr_of(field) in self._fields
        found = {"mean": self.mean(field)} if truth is None else {"bias": self.bias(field, truth)}
        found["empirical_stderr"] = self.empirical_stderr(field)
        if has_stderr:
            found["model_stderr"] = self.model_stderr(field, stderr=stderr)
        if truth is not None:
            found["mse"] = self.mse(field, truth)
        if has_stderr and truth is not None:
            found["coverage"] = self.coverage(field, truth, stderr=stderr, level=level)
        if (pvalue := _beside(field, "pvalue")) in self._fields and self[pvalue].ndim == self[
            field
        ].ndim:
            found["rejection_rate"] = self.rejection_rate(pvalue, round(1 - level, 12))
        rows = []
        for each in zip(*(x.rows() for x in found.values()), strict=True):
            worst = max(each, key=lambda x: x["n_failed"])
            row = {"field": field} | {x: worst[x] for x in worst if x == "element"}
            for name, figures in zip(found, each, strict=True):
                row |= {name: figures["value"], f"{name}_mc_error": figures["mc_error"]}
            rows.append(row | {x: worst[x] for x in ("n_used", "n_failed", "failures")})
        return rows

    def summary(
        self,
        field: str,
        truth: Truth | None = None,
        *,
        stderr: str | None = None,
        level: float = 0.95,
    ) -> "pd.DataFrame":
        """Every measure that an estimate allows, with its error, in a row for each element.

        The rejection rate is that of a ``pvalue`` beside the field, at 1 - level. The counts of
        replicates are those of the measure that lost the most.
        """
        import pandas as pd

        return pd.DataFrame(self._all_measures(field, truth, stderr, level))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each replicate, with the fields that are one number each, and ``failed``."""
        import pandas as pd

        columns = {name: values for name, values in self._fields.items() if values.ndim == 1}
        return pd.DataFrame(columns | {"failed": self.failed})

    def to_dict(self) -> dict[str, Any]:
        fields = {name: jsonable(values) for name, values in self._fields.items()}
        return super().to_dict() | {"results": fields, "n_failed": self.n_failed}

    def _table(self) -> Table:
        rows = [
            ("replicates", f"{self.n_replicates:,} (seed {self.seed})"),
            ("failed", number(self.n_failed)),
            ("fields", ", ".join(self._fields)),
        ]
        return Table("Simulation study", rows, notes=self._notes())


def study_of(results: Any, n_replicates: int, seed: int, earlier: Iterable[Finding] = ()) -> Study:
    """The study, with a finding about any failures."""
    study = Study(results=results, n_replicates=n_replicates, seed=seed)
    findings = Findings("the study", earlier)
    if failures := study._counted(study._fields):
        findings.add(
            Code.FAILED_REPLICATES,
            f"{study.n_failed:,} of {n_replicates:,} replicates failed: {failures_text(failures)}. "
            "Summaries leave them out and count them. See failures(), and key(i) to run one again.",
            failed=study.n_failed,
        )
    return replace(study, **findings.fields())
