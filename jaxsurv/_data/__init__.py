"""A truncated sample, from its checked columns to the ranks and risk sets that methods build on.

sample        what the checked samples of every kind of data share, and their check on a device
cohort        the checked truncated sample; ``twin_cohort`` is that of the twins
subjects      follow-up that is split over several rows
signs         signs that the entries are not what they seem
ranks         the one ranking that every method starts from
summary       the few numbers that the host reads of the ranked rows
prepared      ranked rows with their summary, cut to a size that kernels are compiled for
stays         who is at risk at which event times, for the regressions
timeline      who is at risk when, and the product-limit curves; ``curves`` is their public form
decks         the sampler of entries; ``permutations`` has its options and p-values
doubts        signs that a few rows decide an estimate
rules         how the times were recorded, and the boundary rule that this calls for
rounding      how far another rule would move a result

The vocabulary:

subject  one person, or one unit of case weight
row      subjects with the same entry, exit and status; its *count* is how many
slot     the rank of a distinct entry time, or of a distinct exit time
order    one ranking of tied times; the rounded rule averages two
stay     the exit slots at which a subject is at risk
"""
