"""Effects, group differences and competing risks under delayed entry.

They sum over the *slots* and *stays* of ``_data.stays``.

influence    robust variances of a whole curve at once
cox          Cox's model, which the next three build on
since_entry  the score test of stretches of time since entry
logrank      the score test of groups
population   the survival of everybody, including those who did not live to enter
incidence    the cumulative incidence of competing outcomes
calls        the everyday calls, twins and results of Cox's model and of the test of entry
"""
