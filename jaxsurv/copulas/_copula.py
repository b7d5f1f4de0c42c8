"""The public face of a family, and the family that an argument names."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.doubles import in_doubles
from jaxsurv._core.stages import EitherArray
from jaxsurv._errors import InputError
from jaxsurv._options import CopulaName, check_option
from jaxsurv.copulas._builtin import BUILTIN
from jaxsurv.copulas._by_row import ON_THE_SQUARE, by_row
from jaxsurv.copulas._family import Family
from jaxsurv.copulas._generated import Definition, Generated
from jaxsurv.copulas._parameters import known

Formula = Callable[[Array, Array], Array]


class Copula:
    """An Archimedean family, ``C(u, v) = phi^-1(phi(u) + phi(v))``.

    The arguments of its methods broadcast, so alpha may differ from row to row. With several
    parameters, those are alpha's last axis. The methods compute in 64 bits, and can be batched and
    differentiated in either mode. On an edge of the unit square, a derivative of C is taken 1e-14
    inside it. A traced u, v or alpha that is out of range gives NaN.

    Parameters
    ----------
    generator
        ``phi(t, alpha)`` in ``jax.numpy``, elementwise and smooth in t on (0, 1). Its scale does
        not matter. With one parameter, a 0/0 at independence is bridged for you.
    independence
        The alpha that gives independence: a number, or a sequence for several parameters, in
        which case the generator receives a vector.
    bounds
        ``(lower, upper)`` of alpha; each a number, or a sequence for several parameters.
    start
        Where a fit starts; by default at independence.
    inverse, tau
        Optional closed forms of ``phi^-1(s, alpha)``, and of the copula's own Kendall's tau as a
        function of alpha. Both are otherwise derived numerically.
    name
        Shown in results.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> joe = Copula(lambda t, alpha: -jnp.log1p(-((1 - t) ** alpha)),
    ...              independence=1.0, bounds=(1.0, 30.0), name="joe")
    >>> round(float(joe.tau(2.0)), 4)
    0.3551
    """

    def __init__(
        self,
        generator: Formula,
        *,
        independence: float | Sequence[float],
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        start: float | Sequence[float] | None = None,
        inverse: Formula | None = None,
        tau: Callable[[Array], Array] | None = None,
        name: str = "custom",
    ) -> None:
        self.name = name
        null = np.atleast_1d(np.asarray(independence, float))
        try:
            lower, upper = (np.broadcast_to(np.asarray(x, float), null.shape) for x in bounds)
            first = null if start is None else np.broadcast_to(np.asarray(start, float), null.shape)
        except ValueError as error:
            raise InputError(
                f"bounds and start must give {null.size} value(s) each, as independence does."
            ) from error
        if not ((lower <= np.minimum(null, first)) & (np.maximum(null, first) <= upper)).all():
            raise InputError(f"independence and start must lie within bounds={bounds!r}.")
        self._definition = Definition(
            np.asarray(independence, float), first, (lower, upper), generator, inverse, tau
        )
        self._family()

    def _family(self) -> Family:
        return Generated(self.name, self._definition)

    def __repr__(self) -> str:
        return f"Copula({self.name!r})"

    @property
    def n_parameters(self) -> int:
        """The length of alpha."""
        return self._family().n_parameters

    def cdf(self, u: ArrayLike, v: ArrayLike, alpha: ArrayLike) -> Array:
        """C(u, v), the chance that U <= u and V <= v."""
        return self._evaluate("cdf", u, v, alpha)

    def conditional(self, u: ArrayLike, v: ArrayLike, alpha: ArrayLike) -> Array:
        """The derivative of C in u, which is the chance that V <= v given that U = u."""
        return self._evaluate("conditional", u, v, alpha)

    def log_density(self, u: ArrayLike, v: ArrayLike, alpha: ArrayLike) -> Array:
        """The logarithm of the density; minus infinity where the copula puts no mass."""
        return self._evaluate("log_density", u, v, alpha)

    def generator(self, t: ArrayLike, alpha: ArrayLike) -> Array:
        """phi(t), scaled to be positive and finite at independence."""
        return self._evaluate("phi", t, alpha)

    def inverse(self, s: ArrayLike, alpha: ArrayLike) -> Array:
        """The inverse of ``generator``; 0 beyond phi(0)."""
        return self._evaluate("phi_inverse", s, alpha)

    def theta(self, v: ArrayLike, alpha: ArrayLike) -> Array:
        """The local odds ratio, ``-v phi''(v) / phi'(v)``."""
        return self._evaluate("theta", v, alpha)

    def tau(self, alpha: ArrayLike) -> Array:
        """The copula's own Kendall's tau. Under truncation, that of (entry, time) is minus this."""
        return self._evaluate("tau", alpha)

    def _evaluate(self, formula: str, *arguments: ArrayLike) -> Array:
        family = self._family()
        *points, alpha = map(known, arguments)
        alpha = alpha if family.is_vector and alpha.ndim else alpha[..., None]
        shapes = [x.shape for x in points]
        if alpha.shape[-1] != family.n_parameters:
            raise InputError(
                f"{self!r} has {family.n_parameters} parameters, so alpha needs a last axis of "
                f"that length. It has {alpha.shape[-1]}."
            )
        try:
            np.broadcast_shapes(*shapes, alpha.shape[:-1])
        except ValueError as error:
            raise InputError(
                f"The points have the shapes {shapes} and alpha {alpha.shape[:-1]}, which do not "
                "broadcast. Give one alpha, or one for each point."
            ) from error
        if formula in ON_THE_SQUARE:
            for name, x in zip("uv", points, strict=True):
                if isinstance(x, np.ndarray):
                    _refuse(~((x >= 0) & (x <= 1)), f"{name} is not a probability")
            if isinstance(alpha, np.ndarray):
                _refuse(~family.admits(alpha), f"alpha is outside the range of {self!r}")
        return in_doubles(by_row, (family, formula), *points, alpha)


def _refuse(is_faulty: EitherArray, fault: str) -> None:
    if is_faulty.any():
        place = f", first at index {np.argwhere(is_faulty)[0].tolist()}" if is_faulty.ndim else ""
        raise InputError(f"{fault}{place}. Map it into its range first.")


class _Builtin(Copula):
    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> str:
        return self.name

    def _family(self) -> Family:
        return BUILTIN[self.name]


clayton: Copula = _Builtin("clayton")
frank: Copula = _Builtin("frank")
gumbel: Copula = _Builtin("gumbel")
independence: Copula = _Builtin("independence")


def family_from(copula: str | Copula | Family, argument: str = "copula") -> Family:
    """The family that a user's argument names, as it is now."""
    if isinstance(copula, Copula | Family):
        return copula._family() if isinstance(copula, Copula) else copula
    check_option(argument, copula, CopulaName, also="a jaxsurv.Copula")
    return BUILTIN[copula]


def families_from(
    candidates: str | Copula | Sequence[str | Copula], argument: str = "candidates"
) -> dict[str, Family]:
    """The candidate families, by name."""
    is_one = isinstance(candidates, str) or not isinstance(candidates, Iterable)
    given: list[Any] = [candidates] if is_one else list(candidates)  # type: ignore[arg-type]
    families = {one.name: one for one in (family_from(x, argument) for x in given)}
    if not given or len(families) < len(given):
        raise InputError(f"{argument} must list one or more families, each with a name of its own.")
    return families
