"""The exact solver for large footprints. It holds M as tiles, in memory, on disk or on a cluster.

solver     the stages of a build, in order; start here
tiles      symmetric matrices as tiles, and the tiles of a covariance
inverse    M
passes     the traces of a tiled matrix with every P_A, and with every two of them
kernel     those traces from tables of harmonics, which is most of the work
factors    the same for a basis of the user's
sandwich   M C M, for weights that are not optimal
costs      the memory and the time of each stage
layout     the size of the tiles, and the number of modes that the kernel takes at once, to fit the memory
gpu        all of this on a GPU
"""
