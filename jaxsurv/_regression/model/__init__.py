"""Cox's model with delayed entry, in time n p^2.

efron      Efron's correction for tied events, in closed form
risk_sets  the sums over each risk set
sums       the log-likelihood, the score, the information and the residuals, in one pass
fit        Newton's method
score      score tests of further terms, given the fitted ones
assembly   the model of an everyday call
twin       the model of a twin
"""
