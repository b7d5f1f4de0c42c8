"""Doubly truncated data: a time is seen only within its row's *window*, and nothing is censored.

data     the checks of what users pass
windows  all limits and times as integers on one axis, which settles the boundary rule and strata
npmle    the estimate (Efron and Petrosian, 1999)
tau      the tests (Martin and Betensky, 2005; Efron and Petrosian, 1999)
"""
