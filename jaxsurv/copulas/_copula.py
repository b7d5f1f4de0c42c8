"""The public face of a family, and the family that an argument names."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.backend import own_settings
from jaxsurv._errors import InputError
from jaxsurv._options import CopulaName, check_option
from jaxsurv.copulas._builtin import BUILTIN
from jaxsurv.copulas._family import Family
from jaxsurv.copulas._generated import Definition, Generated

Formula = Callable[[Array, Array], Array]


class Copula:
    """An Archimedean family, ``C(u, v) = phi^-1(phi(u) + phi(v))``.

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
        """Apply a formula in float64, and give the result the caller's precision."""
        precision, family = jnp.result_type(float), self._family()
        with own_settings():
            *x, alpha = (jnp.asarray(value, float) for value in arguments)
            params = family.params(alpha.reshape(family.n_parameters))
            return getattr(family, formula)(*x, params).astype(precision)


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
