"""The copula fit by full likelihood, for censoring that is entry plus a follow-up.

With P(X <= x, Y > y) = C(F(x), S(y)), C1 its derivative in F and C12 its density, the law of the
follow-up drops out, and a row (x, z, d) has the likelihood

    [C12(F(x), S(z)) f_Y(z)]^d  C1(F(x), S(z))^(1-d) / C1(F(x), S(x))    its exit, given its entry
    times  P(X in the cell of x | X <= Y)                                its entry

A *cell* is a run of consecutive entries, with a free mass of F that they share equally. So only
the ranks of the entries matter to F, and tied entries are an interval of F to integrate over.
A *piece* is the time between two *knots*. The hazard is free at the knots, and linear between.

sieve        the cells and pieces, and where each row lies in them
margins      from the unknowns to F, S and the hazard
blocks       the rows' terms, in blocks of one size
terms        a row's terms in the copula, with their derivatives, and one block's sums of them
objective    the likelihood, its gradient and Hessian, and each row's score, all O(n)
estimate     the search, the covariance and the curves
"""
