"""The two ways in which a Python user can trade compiling against running."""

from contextlib import AbstractContextManager

from jaxsurv._core import compiled
from jaxsurv._errors import InputError


def use_cache(enabled: bool = True) -> None:
    """Keep compiled code on disk from now on, as the command does, so later sessions start at once.

    The folder is ``jaxsurv`` under ``XDG_CACHE_HOME``, or ``~/.cache``, and takes 256 MB at most.
    Code for your own weights and copulas is never stored, and neither are any data.

    Parameters
    ----------
    enabled
        False stops using the cache. What it holds stays, and can be deleted at any time.
    """
    from jaxsurv._core import cache

    if not isinstance(enabled, bool):
        raise InputError(
            f"enabled={enabled!r} must be True or False. To move the folder, set XDG_CACHE_HOME."
        )
    folder = cache.private_folder() if enabled else None
    if enabled and folder is None:
        raise InputError(
            "The cache's folder cannot be made, or others can write to it. Its contents are run as "
            "code, so set XDG_CACHE_HOME to a folder of your own."
        )
    compiled.use(cache.CompiledKernels(folder) if folder else None)


def many_calls() -> AbstractContextManager[None]:
    """Within this block, compile small samples for speed, as suits a loop of thousands of calls.

    Outside it, a sample of under 4,096 rows gets code that compiles in a quarter of the time and
    serves every such size, but runs a few times slower. The results agree to rounding.

    Examples
    --------
    >>> import jaxsurv
    >>> homes = jaxsurv.datasets.load_channing()
    >>> with many_calls():
    ...     tests = [
    ...         jaxsurv.conditional_kendall_test("entry", "time", "event", data=homes[k::2])
    ...         for k in range(2)
    ...     ]
    >>> [test.n for test in tests]
    [229, 229]
    """
    return compiled.repeated()
