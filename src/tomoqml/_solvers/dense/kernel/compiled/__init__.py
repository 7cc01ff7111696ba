"""Many small matrix products in one call, on arrays whose last axis is one cache line.

The Fisher kernel is made of products with a few dozen terms. BLAS copies the factors of each into a
layout of its own, which at that size takes as long as the arithmetic. These routines read them where
they are.

A *line* is 64 bytes, and its 8 or 16 numbers are its *lanes*. The processor works on all lanes at once.
"""
