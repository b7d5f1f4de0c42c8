"""A truncated sample, and the risk sets and ranks that several methods build on.

cohort         the checked sample that the everyday methods take
traced         the same for the twins
subjects       follow-up that is split over several rows
ranks          rows and slots, and the boundary rule
keys           strata and times on one axis
ties           sums over the rows that share a time
timeline       who is at risk when
product_limit  the curves under quasi-independence, and ``curves`` their public form
permutation    the sampler of entries, and its p-values
doubts         signs that a few rows decide an estimate
rounding       signs that rounded times change a result

The vocabulary:

subject  one person, or one unit of case weight
row      subjects with the same entry, exit and status; its *count* is how many
slot     the rank of a distinct entry time, or of a distinct exit time
order    one ranking of tied times; the rounded rule averages two
stay     the exit slots at which a subject is at risk
"""
