"""The score test of smooth terms in entry, within Cox's model (Jones and Crowley, 1992).

Here a *slot* is a distinct event time of one stratum, and a row's *stay* is the run of slots at
which it is at risk. So every sum over risk sets is a running sum of what enters less what leaves.

stays     the slots and stays, and the smooth terms
efron     Efron's correction for tied events, in closed form
sums      the log-likelihood, the score, the information and the residuals, in one pass
fit       Newton's method for the covariates, and the test
permuted  the statistic of a permutation
"""
