"""Cox's model with delayed entry, in time n p^2.

efron         Efron's correction for tied events, in closed form
risk_sets     the sums over each risk set
sums          the log-likelihood, the score, the information and the residuals, in one pass
fit           Newton's method
score         score tests of further terms, given the fitted ones
permuted      the score test of terms in entry, for a permutation of the entries
hazard        the baseline hazard, and that of a profile
proportional  the test of proportional hazards
"""
