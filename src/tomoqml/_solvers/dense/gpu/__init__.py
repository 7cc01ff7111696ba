"""The dense solver on a GPU. It has the same model, stages and saved file, and always takes double precision.

A GPU wants few and large matrix products, so the work is cut up differently. All of it is written on the array
API standard, and runs on any `Device`.

solver       the stages of a build, in order; start here
harmonics    Y as padded tables: its rows, its transform, and the covariance that it gives
model        those tables for every field, and the covariances of the Gaussians
triangle     a symmetric matrix as strips, with its products and its deprojected inverse
covariance   C, and the sandwich M C M
power        the cross-power of many vectors, by multipole and by Gaussian
traces       F, R and q, which are all such cross-powers
costs        the device's memory and time, and tiles that fit
pass_costs   the part of those that the traces take
"""
