"""Effects, group differences and competing risks under delayed entry.

Here a *slot* is a distinct event time of one stratum, and a row's *stay* is the run of slots at
which it is at risk. So every sum over risk sets is a running sum of what enters less what leaves.

influence    robust variances of a whole curve at once
model        Cox's model, which the next five share
cox          its fit, as users get it
entry_test   the score test of terms in entry
since_entry  the score test of stretches of time since entry
logrank      the score test of groups
population   the survival of everybody, including those who did not live to enter
incidence    the cumulative incidence of competing outcomes
"""
