"""Model formulas, which formulaic parses and whose splines it computes.

A *factor* is a column, or an expression in columns such as ``bs(bmi, df=4)``. A term of a formula
is a product of factors. An expression may use only arithmetic and the functions listed here, and
sees each column under a name of ours. So no name or label of the user's is ever run as code.
"""

import ast
import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._inputs.messages import quoted
from jaxsurv._wording import option

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
# These learn their knots or moments from the fitted rows.
_LEARNING = ("bs", "ns", "poly", "center", "scale")
_FUNCTIONS = (*_LEARNING, *_ELEMENTWISE, "I")
_ARGUMENTS = ("strata", "cluster", "offset")
_TREATMENT_CODING = ("contr.treatment", "Treatment")
_SYNTAX = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
_SYNTAX += (ast.Constant, ast.Load, ast.operator, ast.unaryop, ast.cmpop)  # type: ignore[assignment]
_MOST_FACTORS, _MOST_DF = 12, 50


def _refuse(term: str, fault: str) -> NoReturn:
    raise InputError(f"In {option('formula')}, the term {term!r} {fault}")


@cache
def _functions() -> dict[str, Callable[..., Any]]:
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_transform

    @stateful_transform
    def ns(x: np.ndarray, df: int = 3, knots: Any = None, _state: Any = None) -> Any:
        """The natural cubic splines with R's knots, in another basis than R's."""
        if "knots" not in _state and knots is None:
            knots = np.quantile(x, np.arange(1, df) / df).tolist()
        inner = _state["knots"][1:-1] if "knots" in _state else knots
        return TRANSFORMS["cr"](x, knots=inner, constraints="center", _state=_state)

    own = {name: getattr(np, name) for name in _ELEMENTWISE} | {"ns": ns}
    return {name: own.get(name) or TRANSFORMS[name] for name in _FUNCTIONS}


class Factor(NamedTuple):
    """``code`` is an expression in the ``columns`` as x0, x1 and so on; None for a plain column."""

    name: str
    columns: tuple[str, ...]
    code: str | None = None

    @property
    def learns(self) -> bool:
        """Whether its values depend on the other rows."""
        return bool(re.search(rf"\b({'|'.join(_LEARNING)})\(", self.code or ""))


@dataclass(eq=False)
class Expression:
    """A factor with whatever it has learned from the first values that it was given."""

    factor: Factor
    _state: dict[str, Any] = field(default_factory=dict)

    def __call__(self, *columns: np.ndarray) -> np.ndarray:
        """Its values, with a column for each function of a basis."""
        from formulaic.utils.stateful_transforms import stateful_eval

        names = _functions() | {f"x{k}": x for k, x in enumerate(columns)}
        try:
            with np.errstate(all="ignore"):
                found = stateful_eval(self.factor.code or "", names, {}, self._state, None)
            is_basis = hasattr(found, "keys")
            return np.column_stack([*found.values()] if is_basis else [found]).astype(float)
        except Exception as error:  # from NumPy, SciPy or formulaic
            cause = f"{str(error).strip() or type(error).__name__}".splitlines()[0]
            if "extend beyond" in cause:
                cause = "A value lies beyond the spline's range. A natural spline, ns(), goes on."
            _refuse(self.factor.name, f"cannot be computed. {cause}")


class _Checker(ast.NodeTransformer):
    """Refuses all but arithmetic and our functions, and renames the columns."""

    def __init__(self, text: str, quoted_names: Mapping[str, str]) -> None:
        self.text, self._quoted = text, quoted_names
        self.columns: list[str] = []

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.BitXor):
            _refuse(self.text, "has ^ within a function. Write a power there as **.")
        if not isinstance(node, _SYNTAX):
            _refuse(
                self.text,
                "is not arithmetic on columns. Put a name that has a dot, a space or a sign "
                "between backticks, as in log(`body mass`).",
            )
        return super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if (name := self._quoted.get(node.id, node.id)) not in self.columns:
            self.columns.append(name)
        return ast.Name(f"x{self.columns.index(name)}", ast.Load())

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        if isinstance(node.value, int) and abs(node.value) > _MOST_DF:
            return ast.Constant(float(node.value))  # which is no degree, and has no huge power
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func).removeprefix("np.")
        if name in _ARGUMENTS:
            _refuse(self.text, f"is not a covariate. Pass its column as {option(name)}.")
        if name not in _FUNCTIONS:
            near = difflib.get_close_matches(name, [*_FUNCTIONS, "C"], 1)
            hint = f" Did you mean {near[0]!r}?" if near and near[0] != name else ""
            _refuse(self.text, f"calls {name!r}.{hint} The functions are {quoted(_FUNCTIONS)}.")
        sizes = [x.value for x in node.keywords if x.arg in ("df", "degree")]
        for size in [*sizes, *node.args[1:2] * (name in _LEARNING[:3])]:
            if not (isinstance(size, ast.Constant) and size.value in range(1, _MOST_DF + 1)):
                _refuse(self.text, f"needs a df or degree that is a whole number up to {_MOST_DF}.")
        if any(x.arg is None or x.arg.startswith("_") for x in node.keywords):
            _refuse(self.text, "has an argument that its function does not take.")
        arguments, keywords = ([*map(self.visit, x)] for x in (node.args, node.keywords))
        return ast.Call(ast.Name(name, ast.Load()), arguments, keywords)


@dataclass
class Formula:
    """A formula's terms, the columns that it takes as categories, and their chosen references."""

    text: str
    terms: list[tuple[Factor, ...]] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    references: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, str]:
        """The columns that it needs, each with a factor that needs it."""
        return {x: factor.name for term in self.terms for factor in term for x in factor.columns}

    def refuse_absent(self, column: str, hint: str) -> NoReturn:
        """Stop at a column that the data lack."""
        _refuse(self.columns[column], f"needs {column!r}. {hint}")

    @classmethod
    def parse(cls, text: str) -> "Formula":
        """Read the right-hand side of a formula."""
        import formulaic

        if not isinstance(text, str):
            raise InputError(f"{option('formula')} must be text, such as 'sex * bs(bmi, df=4)'.")
        if len(re.findall(r"\*|\^", text)) > _MOST_FACTORS:
            raise InputError(
                f"{option('formula')} crosses too many factors. List its terms with +."
            )
        try:
            parsed = formulaic.Formula(text)
        except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
            raise InputError(
                f"{option('formula', text)} cannot be read. {str(error).splitlines()[0]} Write it "
                "as in 'sex * bs(bmi, df=4)', with backticks around a name such as `body mass`."
            ) from error
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise InputError(
                f"{option('formula', text)} must hold only covariates, as in 'sex + age'. The "
                "times and the status are arguments of their own."
            )
        if power := re.search(
            r"(?:^|[+~:*])\s*([\w.]+|`[^`]*`)\s*(\^|\*\*)\s*(\d+)", _outside(text)
        ):
            _refuse(power[0].strip("+~:* "), f"is no square. Write I({power[1]} ** {power[3]}).")
        if "1" not in map(str, parsed):
            _refuse("- 1", "has no meaning here, since the baseline hazard is the intercept.")
        found = cls(text)
        terms = [tuple(map(found._factor, x.factors)) for x in parsed if str(x) != "1"]
        found.terms = list(dict.fromkeys(terms))
        if not found.terms:
            raise InputError(f"{option('formula', text)} has no covariate. Name at least one.")
        return found

    def _factor(self, given: Any) -> Factor:
        text = given.expr
        names: dict[str, str] = {}
        if given.eval_method.value == "lookup":
            return Factor(text, (text,))

        def placeholder(name: re.Match[str]) -> str:
            names[f"_{len(names)}_"] = name[1]
            return f"_{len(names) - 1}_"

        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", placeholder, text), mode="eval")
        except SyntaxError:
            _refuse(text, "cannot be read. Put an unusual name between backticks.")
        if isinstance(tree.body, ast.Call) and ast.unparse(tree.body.func) in ("C", "factor"):
            return self._category(text, tree.body, names)
        checker = _Checker(text, names)
        code = ast.unparse(checker.visit(tree))
        if not checker.columns:
            _refuse(text, "has no column. Put arithmetic within I(), as in I(age / 10).")
        return Factor(text, tuple(checker.columns), code)

    def _category(self, text: str, call: ast.Call, names: Mapping[str, str]) -> Factor:
        column, *rest = [*call.args, *(x.value for x in call.keywords)] or [call]
        coding = rest[0] if rest else None
        if isinstance(coding, ast.Call) and ast.unparse(coding.func) in _TREATMENT_CODING:
            rest = [*coding.args, *(x.value for x in coding.keywords), *rest[1:]]
        if (
            not isinstance(column, ast.Name)
            or rest[1:]
            or not all(isinstance(x, ast.Constant) for x in rest)
        ):
            _refuse(text, "must name one column, and may name its reference: C(arm, 'placebo').")
        self.categorical.append(name := names.get(column.id, column.id))
        if rest:
            self.references[name] = ast.literal_eval(rest[0])
        return Factor(name, (name,))


def _outside(text: str) -> str:
    """The text without what stands within a function's brackets, or within braces."""
    while (shorter := re.sub(r"(?<=\w)\([^()]*\)|\{[^{}]*\}", "", text)) != text:
        text = shorter
    return text
