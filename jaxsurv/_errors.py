"""The exceptions and warnings that users can catch."""


class InputError(ValueError):
    """The data or an option cannot be used; the message names the cause and the remedy."""


class WorkLimitError(InputError):
    """The call would take more work than ``max_work`` allows."""


class UnsuitedError(InputError):
    """The data are sound, but this method cannot take them. A report goes on without it."""


class DoubtError(InputError):
    """The answer would be wrong if a doubt about the data is true, and the data cannot settle it.

    The message names the option that does. ``code`` is that of the doubt's finding.
    """

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


class JaxsurvWarning(UserWarning):
    """The result stands, but there is a reason to doubt it."""


class BoundaryWarning(JaxsurvWarning):
    """The result depends on how times that tie, or were rounded, are taken."""


class CensoringWarning(JaxsurvWarning):
    """Censoring is related to entry, which the estimate assumes it is not."""


class DegenerateWarning(JaxsurvWarning):
    """The sample holds no information for the result, or part of it."""


class FitWarning(JaxsurvWarning):
    """A fit has no solution, one at the edge of what the model allows, or a fragile one."""


class AbsentColumnError(InputError):
    """A table lacks the ``column`` that was asked for."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column
