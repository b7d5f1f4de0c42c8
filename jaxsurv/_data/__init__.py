"""A truncated sample, from its checked columns to the ranks and risk sets that methods build on.

cohort         the checked sample that the everyday methods take; ``traced`` is that of the twins
screen         the same checks for rows that are on an accelerator
subjects       follow-up that is split over several rows
ranks          the one ranking that every method starts from, and the boundary rule
summary        the few numbers that the host reads of the ranked rows
prepared       ranked rows with their summary, cut to a size that kernels are compiled for
stays          who is at risk at which event times, for the regressions
ties           sums over the rows that share a time
timeline       who is at risk when
product_limit  the curves under quasi-independence, and ``curves`` their public form
permutation    the sampler of entries, and its p-values
doubts         signs that a few rows decide an estimate
recording      what the counts at each time show of how the times were recorded
rules          the boundary rule that this calls for, or a refusal
rounding       how far another rule would move a result

The vocabulary:

subject  one person, or one unit of case weight
row      subjects with the same entry, exit and status; its *count* is how many
slot     the rank of a distinct entry time, or of a distinct exit time
order    one ranking of tied times; the rounded rule averages two
stay     the exit slots at which a subject is at risk
"""
