"""Cox's model with delayed entry, in time n p^2.

Here a *slot* is a distinct event time of one stratum, and a row's *stay* is the run of slots at
which it is at risk. So every sum over risk sets is a running sum of what enters less what leaves.

stays  the slots and the stays
efron  Efron's correction for tied events, in closed form
sums   the log-likelihood, the score, the information and the residuals, in one pass
fit    Newton's method
"""
