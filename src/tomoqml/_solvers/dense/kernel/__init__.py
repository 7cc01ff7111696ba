"""The Fisher kernel: F_AB = tr(M P_A M P_B) / 2, with no P_A formed (section 3.1 of the paper).

Each P is a sum of products Y^T Y, so by the cyclic property of the trace F needs only the weights
between harmonics, H = Y M Y^T. Its entries are sums of products of two blocks of H (equations 34
and 35), and tr(M P_A) is a sum over the diagonal of H. H is never stored whole.

This folder has some words of its own:

    mode          one real harmonic: a multipole ell, an order m, and the cosine or the sine
    slab          the modes whose rows of Y M are in memory together: some orders m, at multipoles of the bands
    first side    the transform on the left of M, which makes the rows of Y M for a slab
    second side   the transform on its right, which takes those rows to H, and the products that follow
    column        one block H_ab of two components, with all its modes (ell m, ell' m') as one long vector
    bundle        the columns of one or more groups of fields, whose inner products are one matrix product
    sector        the columns of a bundle whose components b share a response, and so one transform

Its files:

    gram       which blocks of H are multiplied
    totals     where their sums go, and what a kernel must do
    plain      the kernel in plain matrix products; read this first
    compiled   the same in machine code, for jobs that are large enough to repay compiling it
"""
