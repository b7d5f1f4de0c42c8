"""Kendall's tau over the *comparable* pairs: those in which each time is within the other's window.

A pair's *kernel* is the sign of the difference in time, times that in a limit or a covariate. A
row's *partners* are the rows comparable with it.
"""
