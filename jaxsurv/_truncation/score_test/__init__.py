"""The weighted log-rank statistic of Emura and Wang (2010), and each subject's effect on it.

weights             the weights
statistic           under their assumption A, from sums over the tables
residual_censoring  what their assumption B changes
residual_frank      Frank's weight under assumption B, in one pass
one_by_one          any other case, from dense tables
"""
