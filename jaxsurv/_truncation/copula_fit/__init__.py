"""The semi-survival copula fit.

equations   by the estimating equations of Emura, Wang and Hung (2011)
likelihood  by full likelihood, for censoring that is entry plus a follow-up
goodness    the check of a fitted copula: observed against expected events
edges       what the last two share
"""
