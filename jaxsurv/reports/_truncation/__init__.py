"""The report on a truncated cohort.

report       reads the cohort
sections     runs the parts below, and puts them together
plan         the user's choices
tests        the weighted tests and Kendall's tau
smooth       the smooth test, given any covariates; and the verdict on dependence
spell        the test for a healthier or sicker spell after entry
evidence     what all those tests show together, and the assumption about censoring
estimates    the product-limit curves, and ``population`` the curve given covariates
corrections  the copula fits, and which of their medians may be quoted
summary      the table and the sentences on the estimates; ``incidence``, if outcomes compete
comparison   the differences between groups
"""
