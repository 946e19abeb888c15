"""Covariances of neighbourhoods, and their axes by the method of `shapes.eigen`."""

import math

import numpy as np
from torch import Tensor

from forestseg.ops.backends.fused.kernel import array, in_threads, kernel


def covariances(xyz: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """(Q, 3, 3) covariance and (Q, 3) mean of the points in each row of a (Q, k) index, in which -1 pads."""
    covariance, mean = xyz.new_empty(len(index), 3, 3), xyz.new_empty(len(index), 3)
    in_threads(_covariances, len(index), array(xyz), array(index), covariance.numpy(), mean.numpy())
    return covariance, mean


def eigh3(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """(N, 3) values and (N, 3, 3) axes."""
    values, vectors = matrices.new_empty(len(matrices), 3), matrices.new_empty(len(matrices), 3, 3)
    in_threads(_eigh3, len(matrices), array(matrices), values.numpy(), vectors.numpy())
    return values, vectors


@kernel
def _covariances(
    start: int, stop: int, xyz: np.ndarray, index: np.ndarray, out: np.ndarray, mean: np.ndarray
) -> None:
    for row in range(start, stop):
        count, x0, y0, z0 = 0, 0.0, 0.0, 0.0
        sx = sy = sz = xx = yy = zz = xy = xz = yz = 0.0
        for rank in range(index.shape[1]):
            if index[row, rank] >= len(xyz):
                raise IndexError("A neighbour's index is beyond the points.")
            if index[row, rank] >= 0:
                point = np.uint64(index[row, rank])
                if not count:  # Moments about a member do not cancel.
                    x0, y0, z0 = xyz[point, 0], xyz[point, 1], xyz[point, 2]
                x, y, z = xyz[point, 0] - x0, xyz[point, 1] - y0, xyz[point, 2] - z0
                count, sx, sy, sz = count + 1, sx + x, sy + y, sz + z
                xx, yy, zz, xy, xz, yz = (
                    xx + x * x,
                    yy + y * y,
                    zz + z * z,
                    xy + x * y,
                    xz + x * z,
                    yz + y * z,
                )
        share = 1 / max(count, 1)
        x, y, z = sx * share, sy * share, sz * share
        mean[row, 0], mean[row, 1], mean[row, 2] = x0 + x, y0 + y, z0 + z
        out[row, 0, 0], out[row, 1, 1] = xx * share - x * x, yy * share - y * y
        out[row, 2, 2] = zz * share - z * z
        out[row, 0, 1] = out[row, 1, 0] = xy * share - x * y
        out[row, 0, 2] = out[row, 2, 0] = xz * share - x * z
        out[row, 1, 2] = out[row, 2, 1] = yz * share - y * z


@kernel
def _eigh3(start: int, stop: int, matrices: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> None:
    for row in range(start, stop):
        xx, yy, zz = np.float64(matrices[row, 0, 0]), matrices[row, 1, 1], matrices[row, 2, 2]
        xy, xz, yz = np.float64(matrices[row, 0, 1]), matrices[row, 0, 2], matrices[row, 1, 2]
        mean = (xx + yy + zz) / 3
        a, b, c, d, e, f = xx - mean, yy - mean, zz - mean, xy, np.float64(xz), np.float64(yz)
        spread = math.sqrt((a * a + b * b + c * c) / 6 + (d * d + e * e + f * f) / 3)
        scale = 1 / spread if spread else 0.0
        a, b, c, d, e, f = a * scale, b * scale, c * scale, d * scale, e * scale, f * scale
        cosine = (a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)) / 2
        # The root of t³ - 3t = 2 |cosine| that is at least √3, by Newton's method.
        sign, size = math.copysign(1.0, cosine), min(abs(cosine), 1.0)
        root = 1.7321 + size * (0.3207 - 0.0528 * size)
        for _ in range(2):
            root -= (root * (root * root - 3) - 2 * size) / (3 * root * root - 3)
        apart = sign * root

        p, q, r = a - apart, b - apart, c - apart
        first, second, third = q * r - f * f, p * r - e * e, p * q - d * d
        x, y, z = first, e * f - d * r, d * f - e * q
        if third > max(first, second):
            x, y, z = z, d * e - p * f, third
        elif second > first:
            x, y, z = y, second, d * e - p * f
        norm = 1 / math.sqrt(x * x + y * y + z * z)
        x, y, z = x * norm, y * norm, z * norm
        up = math.copysign(1.0, z)
        g = -1 / (up + z)
        ux, uy, uz, vx, vy, vz = 1 + up * x * x * g, up * x * y * g, -up * x, x * y * g, up + y * y * g, -y
        ix, iy, iz = a * ux + d * uy + e * uz, d * ux + b * uy + f * uz, e * ux + f * uy + c * uz
        half, uv = sign * (ux * ix + uy * iy + uz * iz + apart / 2), sign * (vx * ix + vy * iy + vz * iz)
        radius = math.sqrt(half * half + uv * uv)
        cos, sin = (radius + half + 1e-100, uv) if half >= 0 else (uv, radius - half)
        norm = 1 / math.sqrt(cos * cos + sin * sin)
        cos, sin = cos * norm, sin * norm

        def store(place: int, value: float, x: float, y: float, z: float, row: int = row) -> None:
            up = math.copysign(1.0, z)
            values[row, place] = value
            vectors[row, place, 0], vectors[row, place, 1], vectors[row, place, 2] = up * x, up * y, up * z

        lone, last = (0, 2) if sign > 0 else (2, 0)
        middle, step = mean - apart / 2 * spread, sign * radius * spread
        store(lone, mean + apart * spread, x, y, z, row)
        store(1, middle + step, cos * ux + sin * vx, cos * uy + sin * vy, cos * uz + sin * vz, row)
        store(last, middle - step, cos * vx - sin * ux, cos * vy - sin * uy, cos * vz - sin * uz, row)
