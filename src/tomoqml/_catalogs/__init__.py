"""Fields from catalogues: the density of objects, and values at points such as shear.

sums            sums over the objects in each subpixel, which are all that is kept of them
kernels         the compiled loops of those sums
selection       where counts are observed, from a mask and a completeness
randoms         the same from randoms, and how many randoms two fields share
counts          from counts to an overdensity field
repeats         rows that describe one object
scatter         the noise of values at points, from their scatter within subpixels
point_field     from values at points to a field
shared_objects  the noise between fields with objects or randoms in common
"""
