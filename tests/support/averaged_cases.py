"""Seeded random surveys of averaged fields, with the textbook model of their means."""

from itertools import pairwise

import numpy as np
import textbook
from random_cases import Case
from scipy import linalg, sparse

import tomoqml as tq
from validation.averaged import averaging


class MeansModel(textbook.Model):
    """The textbook model of fine maps, seen through one matrix that averages their observed values."""

    def __init__(self, fine, matrices):
        super().__init__(fine.fields, fine.lmaxes)
        blocks = [matrix[:, kept] for matrix, kept in zip(matrices, fine.kept, strict=True)]
        self.fine, self.matrix = fine, sparse.block_diag(blocks, format="csr")
        ends = np.cumsum([0, *(matrix.shape[0] for matrix in matrices)])
        self.slices, self.size = [slice(*pair) for pair in pairwise(ends)], ends[-1]

    def modes(self, component, ell, beam=True):
        return self.fine.modes(component, ell, beam) @ self.matrix.T

    def removed(self, below):
        fine = self.fine.removed(below)
        return linalg.orth(self.matrix @ fine) if fine.size else np.zeros((self.size, 0))

    def vectors(self, maps):
        return self.fine.vectors(maps) @ self.matrix.T


class AveragedCase(Case):
    """A random case whose maps are averaged to half their nside, where the response is exact."""

    def __init__(self, seed, **keywords):
        super().__init__(seed, nsides=(6, 8), **keywords)
        matrices = []
        for i, field in enumerate(self.fields):
            variance = self.pixel_variance[i]
            matrices.append(averaging(field.mask / variance, field.nside // 2, field.spin)[0])
            names = ("spin", "noise", "beam", "templates", "cross_noise")
            keywords = {name: getattr(field, name) for name in names}
            self.fields[i] = tq.Field(field.name, field.mask, nside=field.nside // 2, **keywords)
        self.model = MeansModel(self.model, matrices)
        self.noise = self.model.matrix @ self.noise @ self.model.matrix.T
