"""The algebra of second-order cones that the interior-point method needs for its circles.

Every array has the three rows r, p and q, and a column for each circle. A column v is in its cone
if ``r >= hypot(p, q)``. With J = diag(1, -1, -1), the cone's Jordan algebra has

    the determinant     det v = v' J v
    the product         u o v = (u @ v,  u[0] v[1:] + v[0] u[1:])
    the inverse         v^-1 = J v / det v.

The formulas are those of Vandenberghe, The CVXOPT linear and quadratic cone program solvers (2010),
sections 4 and 5.
"""

import numpy as np

_J = np.array([[1.0], [-1.0], [-1.0]])
"""The diagonal of J, as a column that broadcasts over the circles."""


class NesterovToddScaling:
    """The symmetric matrix W, for each circle, with ``W z = W^-1 s`` at slacks s and multipliers z.

    ``W^2 = eta^2 (2 w w' - J)`` maps z to s, and so plays the part that s / z has for a scalar
    inequality. Newton's equation for a circle is

        dg + W^2 dz = k.

    The radius is constant, so dg[0] is 0 and the first row gives dz[0]. Eliminating that leaves

        dg[1:] + D dz[1:] = reduced(k),     D = eta^2 / pivot [ 1 + 2 w_q^2    -2 w_p w_q  ]
                                                              [ -2 w_p w_q     1 + 2 w_p^2 ]

    where ``pivot = 2 w_r^2 - 1``.

    Attributes:
        diagonal: The diagonal of D, with the shape (2, circles).
        off_diagonal: The other entry of D, for each circle.
    """

    def __init__(self, s: np.ndarray, z: np.ndarray) -> None:
        """Both must be strictly inside their cones."""
        s_norm = np.sqrt(_determinant(s))
        z_norm = np.sqrt(_determinant(z))
        normalised_product = (s * z).sum(axis=0) / (s_norm * z_norm)
        self._w = (s / s_norm + _J * z / z_norm) / np.sqrt(2 + 2 * normalised_product)
        self._eta = np.sqrt(s_norm / z_norm)
        self._z_inverse = _J * z / z_norm**2
        self._scaled_point = self._scaled(z)
        self._scaled_determinant = s_norm * z_norm

        w_r, w_p, w_q = self._w
        self._pivot = 2 * w_r**2 - 1
        factor = self._eta**2 / self._pivot
        self.diagonal = factor * (1 + 2 * np.array([w_q, w_p]) ** 2)
        self.off_diagonal = -2 * factor * w_p * w_q

    def corrector_aim(self, target: float, dz: np.ndarray, length: float) -> np.ndarray:
        """The cone's form of ``(target - length ds dz) / z``, for the predictor's `dz`.

        With the scaled point ``v = W z``, the predictor has ``W^-1 ds = -v - W dz``. The aim is

            target z^-1 - length W u,     where u solves   v o u = (W^-1 ds) o (W dz).
        """
        v = self._scaled_point
        scaled_dz = self._scaled(dz)
        scaled_ds = -v - scaled_dz
        product = _jordan_product(scaled_ds, scaled_dz)
        u_r = (_J * v * product).sum(axis=0) / self._scaled_determinant
        u_pq = (product[1:] - u_r * v[1:]) / v[0]
        return target * self._z_inverse - length * self._scaled(np.vstack([u_r, u_pq]))

    def reduced(self, k: np.ndarray) -> np.ndarray:
        """The right side of Newton's equation once the radius's row is eliminated: rows p and q."""
        w = self._w
        return k[1:] - 2 * w[0] * w[1:] * k[0] / self._pivot

    def completed(self, k: np.ndarray, dz_pq: np.ndarray) -> np.ndarray:
        """All of dz, from its rows p and q and the radius's row of Newton's equation."""
        w = self._w
        dz_r = (k[0] / self._eta**2 - 2 * w[0] * (w[1:] * dz_pq).sum(axis=0)) / self._pivot
        return np.vstack([dz_r, dz_pq])

    def _scaled(self, v: np.ndarray) -> np.ndarray:
        """``W v = eta (w @ v,  v[1:] + (v[0] + w @ v) / (1 + w[0]) w[1:])``."""
        w = self._w
        along_w = (w * v).sum(axis=0)
        return self._eta * np.vstack([along_w, v[1:] + (v[0] + along_w) / (1 + w[0]) * w[1:]])


def fastest_exit(v: np.ndarray, dv: np.ndarray) -> float:
    """One over the step along `dv` at which a column of `v` first leaves its cone, or else 0.

    A column leaves at the step t where ``det(v + t dv) = a + 2 b t + c t^2`` is zero. That is a
    quadratic equation in 1 / t too, and its larger root is the earlier exit.
    """
    a = _determinant(v)
    b = (_J * v * dv).sum(axis=0)
    c = _determinant(dv)
    discriminant = np.maximum(b**2 - a * c, 0)
    rates = (np.sqrt(discriminant) - b) / a
    return float(rates.max(initial=0))


def _jordan_product(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """``u o v``."""
    product = u[0] * v + v[0] * u
    product[0] = (u * v).sum(axis=0)
    return product


def _determinant(v: np.ndarray) -> np.ndarray:
    """``r^2 - p^2 - q^2``, as a product that keeps its digits near the cone's edge."""
    length = np.sqrt(v[1] ** 2 + v[2] ** 2)
    return (v[0] - length) * (v[0] + length)
