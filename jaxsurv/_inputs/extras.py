"""Optional dependencies."""

import importlib.util

from jaxsurv._errors import InputError


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Name the extra that provides a missing library."""
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"{purpose} needs {module}. Install the extra jaxsurv[{extra}]: in a checkout, "
            f'pip install ".[{extra}]".'
        )
