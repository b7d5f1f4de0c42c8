"""Find the transformation that makes truncated data independent, and estimate the curve under it.

Efron and Petrosian's (1992) method and the structural model (Efron and Petrosian, 1994; Chiou,
Austin, Qian and Betensky, 2019) solve the same equation, z = 0.

statistic  z of a value against a covariate, within the risk sets that the limits allow
models     what each method makes of the data at a parameter
roots      the roots and the interval of z, which is a step function
curves     the curves at a root: a cohort's survival, and a survey's number of sources
calls      each method's options, call, twin and result, and the search that they share
"""
