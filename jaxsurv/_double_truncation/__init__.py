"""Doubly truncated data: a time is seen only within its row's *window*, and nothing is censored.

windows    all limits and times as integers on one axis, which settles the boundary rule and strata
npmle      the estimate (Efron and Petrosian, 1999), and ``existence`` whether there is one
taus       the tests (Martin and Betensky, 2005; Efron and Petrosian, 1999)
cox        Cox's model in windows (Mandel et al., 2018)
calls      the checked sample, and each method's options, call, twin and result
"""
