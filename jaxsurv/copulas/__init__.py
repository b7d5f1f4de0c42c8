"""Archimedean copula families: the built-in ones, and ``Copula`` to define your own."""

from jaxsurv.copulas._builtin import clayton, frank, gumbel, independence
from jaxsurv.copulas._family import Copula

__all__ = ["Copula", "clayton", "frank", "gumbel", "independence"]
