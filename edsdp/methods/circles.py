"""The algebra of circles ``hypot(p, q) <= r``, as second-order cones, for the interior-point method.

Every array has the rows r, p and q, and a column for each circle. The formulas are those of Vandenberghe,
The CVXOPT linear and quadratic cone program solvers (2010), sections 4 and 5. J is diag(1, -1, -1).
"""

from __future__ import annotations

import numpy as np

_J = np.array([[1.0], [-1.0], [-1.0]])


class Scaling:
    """The Nesterov-Todd scaling W of slacks s and multipliers z: ``W^2 = eta^2 (2 w w' - J)`` maps z to s.

    Newton's equation for a circle is ``dg + W^2 dz = k``. The radius is constant, so its row is eliminated,
    which leaves ``d(p, q) + D dz[1:] = reduced(k)``. D has the `diagonal` and the entry `across`.
    """

    def __init__(self, s: np.ndarray, z: np.ndarray) -> None:
        s_norm, z_norm = np.sqrt(_determinant(s)), np.sqrt(_determinant(z))
        cosine = (s * z).sum(axis=0) / (s_norm * z_norm)
        w = self._w = (s / s_norm + _J * z / z_norm) / np.sqrt(2 + 2 * cosine)
        self._eta, self._inverse = np.sqrt(s_norm / z_norm), _J * z / z_norm**2
        self._scaled, self._scaled_determinant = self._times(z), s_norm * z_norm
        self._pivot = 2 * w[0] ** 2 - 1
        size = self._eta**2 / self._pivot
        self.diagonal, self.across = size * (1 + 2 * w[:0:-1] ** 2), -2 * size * w[1] * w[2]

    def aim(self, target: float, dz: np.ndarray, share: float) -> np.ndarray:
        """``target / z``, less a `share` of Mehrotra's term ``ds dz / z`` for the predictor's `dz`."""
        v, scaled_dz = self._scaled, self._times(dz)
        scaled_ds = -v - scaled_dz
        product = scaled_ds[0] * scaled_dz + scaled_dz[0] * scaled_ds
        product[0] = (scaled_ds * scaled_dz).sum(axis=0)
        first = (_J * v * product).sum(axis=0) / self._scaled_determinant
        quotient = np.vstack([first, (product[1:] - first * v[1:]) / v[0]])
        return target * self._inverse - share * self._times(quotient)

    def reduced(self, k: np.ndarray) -> np.ndarray:
        return k[1:] - 2 * self._w[0] * self._w[1:] * k[0] / self._pivot

    def completed(self, k: np.ndarray, dz: np.ndarray) -> np.ndarray:
        """All of dz, from its rows p and q."""
        w = self._w
        return np.vstack([(k[0] / self._eta**2 - 2 * w[0] * (w[1:] * dz).sum(axis=0)) / self._pivot, dz])

    def _times(self, v: np.ndarray) -> np.ndarray:
        """W v."""
        w = self._w
        along = (w * v).sum(axis=0)
        return self._eta * np.vstack([along, v[1:] + (v[0] + along) / (1 + w[0]) * w[1:]])


def fastest_exit(v: np.ndarray, dv: np.ndarray) -> float:
    """One over the step along `dv` at which the first column of `v` leaves its cone. Zero if none does."""
    a, b, c = _determinant(v), (_J * v * dv).sum(axis=0), _determinant(dv)
    return float(((np.sqrt(np.maximum(b**2 - a * c, 0)) - b) / a).max(initial=0))


def _determinant(v: np.ndarray) -> np.ndarray:
    length = np.sqrt(v[1] ** 2 + v[2] ** 2)
    return (v[0] - length) * (v[0] + length)
