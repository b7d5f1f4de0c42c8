"""Cox's model with delayed entry, in time n p^2.

risk_sets  the sums over each risk set, with Efron's correction for tied events
sums       the log-likelihood, the score, the information and the residuals, in one pass
fit        Newton's method, on columns that are scaled and not collinear
score      score tests of further terms: those in entry, and those in time
hazard     the baseline hazard, and that of a profile
loss       the same likelihood for any log hazards, such as a network's
"""
