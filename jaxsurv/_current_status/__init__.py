"""Current-status data: each subject is examined once, for events that have already happened.

A *panel* is such a sample in ranks, and a *group* is its subjects with one monitoring time. In the
notation of Ding and Wang (2004), N00 is the number with no event and E00 the number expected under
independence. Their test compares the two: Qb with a bootstrap variance, and Qp with a formula.

panel         the ranked sample, and the NPMLE of each margin
bands         times that are known only to a band
hazards       margins with covariates
statistics    the sums of the tests; ``covariance`` and ``refits`` serve the paper's variances
independence  the test from those parts
cells         what a copula joins
calls         the checked sample, and each method's options, call, twin and result
"""
