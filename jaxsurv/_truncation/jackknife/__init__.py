"""All the jackknife's replicates from a few passes over the tables.

Deleting a subject does two things. It lowers some counts, which one pass gives exactly for all the
subjects. And it moves a few *coordinates* (the shift of v, a fit's parameters) by amounts of its
own, in each of its three regions. A subject's sum in a region is a smooth function of those
coordinates. So the passes are run at the *nodes* of a Chebyshev grid, and every subject reads its
own sums off its own polynomials, at its own coordinates.

Most subjects move the coordinates by about 1 / n, and a few in tiny risk sets by about 1. A *round*
therefore covers a *group* of nearby rows with a *box*, and keeps each replicate whose last
coefficients show it to be accurate. Later rounds take the rest, until it is cheaper to recompute
those outright.

chebyshev  the polynomials and their errors
readers    how a row gets its replicate from them: by looking it up, or by solving for it
rounds     the loop
"""
