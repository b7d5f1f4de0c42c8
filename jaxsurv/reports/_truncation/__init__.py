"""The report on a truncated cohort.

report     reads the cohort, and puts the parts together
plan       the user's choices
tests      the weighted tests and Kendall's tau, and the rule for tied times
smooth     the smooth test, given any covariates; and the verdict on dependence
censoring  the assumption about censoring
estimates  the curves and the copula, and which medians may be quoted
summary    the table and the sentences on those
"""
