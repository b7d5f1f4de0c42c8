"""Whole analyses: each function here is one of the command's, and returns a ``Report``.

A report reads the data, chooses the rules that they call for, runs the methods and concludes. Every
flag of the command is an argument of the same name, except that ``--count`` is ``case_weights``.

Parameters
----------
data
    The path of a file that ``jaxsurv.read`` reads, a data frame, or a dict. The other arguments
    name its columns. Without a file they may also be arrays.
formula
    In place of ``covariates``, as for ``jaxsurv.fit_cox``.
by
    A column of up to 200 groups. Each group is analysed too, and the tests are stratified by them.
case_weights
    A column that says how many subjects each row stands for.
missing
    "raise" an error for a missing value, or "drop" such rows and count them.
max_work
    An analysis that needs more work than this is skipped, with a finding. None lifts the limit.
reading
    How to read the data: the options of ``jaxsurv.read``, from ``event_value`` on. They include
    ``missing_values`` and ``accept``.
"""

from jaxsurv.reports._cox import cox
from jaxsurv.reports._current_status import current_status
from jaxsurv.reports._double_truncation import double_truncation
from jaxsurv.reports._paired import paired
from jaxsurv.reports._report import Report
from jaxsurv.reports._surveys import efron_petrosian
from jaxsurv.reports._transformation import transformation
from jaxsurv.reports._truncation.report import truncation

__all__ = [
    "Report",
    "cox",
    "current_status",
    "double_truncation",
    "efron_petrosian",
    "paired",
    "transformation",
    "truncation",
]
