"""Archimedean copula families: the built-in ones, and ``Copula`` to define your own."""

from jaxsurv.copulas._copula import Copula, clayton, frank, gumbel, independence

__all__ = ["Copula", "clayton", "frank", "gumbel", "independence"]
