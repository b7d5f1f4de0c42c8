"""Plots. Importing any of them needs matplotlib, an optional dependency."""

from jaxsurv._inputs.arguments import require_extra

require_extra("matplotlib", "plot", "Plotting")
