"""Subspaces of the whitened map from a fixed random matrix."""

import numpy as np

from oedfenics.bayes.whitened import Subspace, WhitenedMap
from oedfenics.linalg.parallel import Array
from oedfenics.linalg.range_finder import grow_range


class Sketch:
    """White noise Omega, the same for a seed on any rank count. Every method is collective.

    `G Omega` does not depend on the sensors' weights, so each column is solved for only once.
    """

    def __init__(self, whitened: WhitenedMap, seed: int, first_column: int = 0) -> None:
        self._whitened, self._seed, self._first = whitened, seed, first_column
        self._images: dict[int, Array] = {}

    def deflated(self, known: Subspace, columns: range) -> Array:
        """Return these columns of `G (I - Q Q*) Omega`, (candidates, readings, columns)."""
        whitened, parts = self._whitened, []
        for run in whitened.panels(len(columns)):
            wanted = columns[run]
            missing = [i for i, column in enumerate(wanted) if column not in self._images]
            if missing or known.basis.size:
                shifted = range(self._first + wanted.start, self._first + wanted.stop)
                noise = whitened.prior.white_noise(self._seed, shifted)
            if missing:
                images = np.moveaxis(whitened.apply_to_weighted(noise[:, missing]), 2, 0)
                self._images.update(zip((wanted[i] for i in missing), images, strict=True))
            parts.append(np.stack([self._images[column] for column in wanted], axis=2))
            if known.basis.size:
                parts[-1] -= known.images_of(known.basis.dot(noise))
        return np.concatenate(parts, axis=2)

    def grown(
        self, known: Subspace, weighting: Array, count: int, power_iterations: int
    ) -> Subspace:
        """Return `known` with up to `count` more directions in which `weighting G` is large."""
        whitened, size = self._whitened, known.basis.size
        used = weighting.any(axis=2)

        def adjoint(directions: Array) -> Array:
            data = np.zeros((*used.shape, directions.shape[1]))
            data[used] = directions
            return whitened.adjoint(weighting.mT @ data)

        basis = grow_range(
            known.basis,
            (weighting @ self.deflated(known, range(size, size + count)))[used],
            lambda block: (weighting @ whitened.apply(block))[used],
            adjoint,
            power_iterations,
        )
        return whitened.spanned_by(basis, known)
