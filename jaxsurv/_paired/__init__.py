"""Censored pairs: tests (Jeong, 1999; Kim and Cai, 2003), the joint survival, and copula fits.

margins         the ranked pairs, each member's Kaplan-Meier curve, and the copula's rectangles
residual_tests  the log-rank and independence tests
joint_survival  Lin and Ying's estimate
distances       its distance from independence, and the bootstrap of that
calls           the checked sample, and each method's options, call, twin and result
"""
