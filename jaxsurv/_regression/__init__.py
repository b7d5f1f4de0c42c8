"""Effects, group differences and competing risks under delayed entry.

They sum over the *slots* and *stays* of ``_data.stays``.

influence    robust variances of a whole curve at once
cox          Cox's model, which the log-rank test and the next two build on
since_entry  the score test of stretches of time since entry
population   the survival of everybody, including those who did not live to enter
incidence    the cumulative incidence of competing outcomes
estimands    standardised curves and absolute risks, as functions of Cox's fits
concordance  the pairs that a risk score puts in the right order
calls        each method's options, everyday call, twin and result
"""
