"""Sentences and tables that several reports share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv._findings import Code, with_code
from jaxsurv._results.display import Table, number, p_equals, pvalue_text, z_text
from jaxsurv._results.hypothesis_tests import TestResult

LEVEL = 0.05


def association_sentence(test: TestResult, subject: str, name: str) -> str:
    """A plain sentence on one test of association."""
    if np.isnan(test.pvalue):
        return f"On these data the {name} cannot tell whether {subject} are associated."
    evidence = f"({name}, {p_equals(test.pvalue)})"
    if test.pvalue < LEVEL:
        how = f"{test.direction}ly " if test.direction else ""
        return f"There is evidence that {subject} are {how}associated {evidence}."
    side = "" if test.alternative in (None, "two-sided") else f"{test.alternative}ly "
    return (
        f"There is no clear evidence that {subject} are {side}associated {evidence}, which does "
        "not show that they are independent."
    )


def qualified(sentence: str, test: TestResult) -> str:
    """The sentence, with a word of warning if the test's p-value is in doubt."""
    doubts = with_code(test.findings, Code.TOO_COARSE, Code.FEW_EVENTS, Code.BOUNDARY_MATTERS)
    if doubts and not np.isnan(test.pvalue):
        return f"{sentence} That p-value may be wrong: see the findings."
    return sentence


def tests_table(title: str, tests: Mapping[str, TestResult]) -> Table:
    """A row for each test."""
    rows = [
        (name, number(x.statistic), z_text(x.z), pvalue_text(x.pvalue)) for name, x in tests.items()
    ]
    return Table(title, rows, ("", "statistic", "z", "p-value"))


def result_table(result: Any) -> Table:
    """A result's own table without its notes, which the report gives as findings."""
    return replace(result._table(), notes=())
