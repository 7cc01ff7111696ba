"""The Fisher kernel: F_AB = tr(M P_A M P_B) / 2, with no P_A formed (section 3.1 of the paper).

Each P is a sum of products Y^T Y, so by the cyclic property of the trace F needs only the weights
between harmonics, H = Y M Y^T. Its entries are sums of products of two blocks of H (equations 34
and 35), and tr(M P_A) is a sum over the diagonal of H.

H is never stored. The *first side* makes the rows of Y M for a *slab* of modes: some orders m, at the
multipoles of the bands. The *second side* transforms those rows, and adds up their Gram products.

    gram       which blocks of H meet
    totals     where their sums go, and what a kernel must do
    plain      the kernel in plain matrix products; read this first
    compiled   the same in machine code, for jobs that are large enough to repay compiling it
"""
