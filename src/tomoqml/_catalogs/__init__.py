"""Fields that are sampled at points, such as shear and peculiar velocities.

objects      a chunk of points, checked
sums         their sums in small pixels, which is all that is kept of them
repeats      rows that describe one object
kernels      the compiled loops of those sums
cells        the pixels that hold points, merged to any coarser nside
scatter      the noise, from the scatter of the values within those pixels
point_field  the averaged field that all this gives
"""
