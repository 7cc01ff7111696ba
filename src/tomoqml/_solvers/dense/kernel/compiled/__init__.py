"""The Fisher kernel of `plain`, with its small matrix products in machine code.

Those products have a few dozen terms. BLAS copies the factors of each into a layout of its own, which at
that size takes as long as the arithmetic. These routines read them where they are.

The arrays' last axis is one cache line of 64 bytes. Its 8 or 16 numbers are the *lanes* of a vector, on which
the processor works at once. A *line* of Y M is the rows that share such an axis: the cosines and sines of
4 or 8 consecutive m, at one ell. The parent package defines slab, bundle and sector.

    fisher         the kernel
    first_side     Y M
    second_side    H = Y M Y^T, and its Gram products
    gaussians      the same for the small-scale power of averaged fields
    shapes         the shape of every array, for the work and for the plan
    products       the small products
    machine_code   writing loops for LLVM, and compiling them
"""
