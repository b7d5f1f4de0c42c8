"""Truncated data: Emura and Wang (2010), and Emura, Wang and Hung (2011).

What users call is in ``calls``. The rest is mathematics:

kendall      the conditional Kendall's tau
score_test   the weighted log-rank test
copula_fit   the copula fits, and their check
pairwise     a user's kernel over the comparable pairs
efficiency   the test's power in large samples
deletions    what deleting a subject does to the risk sets
tables       sums over the 2x2 tables
jackknife    all the replicates from a few such sums

The vocabulary adds to that of ``_data``:

table      the 2x2 table at an entry slot x and an exit slot y. Its *risk set* R is those who
           entered by x and stay until y, N1. is those of them who entered at x, N.1 those who fail
           at y, and N11 those who do both
size       n S_C(y-), so that v = R / size estimates P(X <= x, Y >= y | X <= Y)
terms      the pair (a, b) by which a table adds N11 a(R) - N1. N.1 b(R) to a sum
column     the tables of one entry slot
band       a set of exit slots whose tables are written out together
run        a sum of b over consecutive values of R
tie        of an event: those still at risk who entered with it, itself included
pass       one sum over all the tables
region     the exit slots before a subject's stay, during it, or after it
shift      the logarithm of the factor by which deleting a subject rescales v in a region
replicate  an estimate with one subject deleted
fold       to absorb a factor on v into a family's parameters
"""
