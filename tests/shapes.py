"""Points on simple surfaces, for scenes whose truth follows from their geometry."""

import numpy as np

import forestseg


def tube(random, start, end, radius, spacing=0.04):
    start, axis = np.array(start, float), np.subtract(end, start)
    count = int(2 * np.pi * radius * np.linalg.norm(axis) / spacing**2)
    out = np.cross(random.normal(size=(count, 3)), axis)
    out *= radius / np.linalg.norm(out, axis=1, keepdims=True)
    return start + random.random((count, 1)) * axis + out + random.normal(0, 0.003, (count, 3))


def sheet(random, corner, one, other, spacing=0.08):
    count = int(np.linalg.norm(np.cross(one, other)) / spacing**2)
    return corner + random.random((count, 2)) @ [one, other] + random.normal(0, 0.003, (count, 3))


def foliage(random, centre, radius, count=3000):
    """Tufts scattered through a ball."""
    tufts = random.normal(size=(count // 30, 3))
    tufts *= radius * random.random((len(tufts), 1)) ** (1 / 3) / np.linalg.norm(tufts, axis=1, keepdims=True)
    return centre + np.repeat(tufts, 30, 0) + random.normal(0, 0.1, (len(tufts) * 30, 3))


def run_parts(parts, *words):
    """The result of a quick run on named sets of points, and the name of each point's set."""
    parts = {name: xyz[xyz[:, 2] > -0.02] for name, xyz in parts.items()}
    cloud = forestseg.PointCloud.from_coordinates(np.concatenate(list(parts.values())))
    result = forestseg.run(cloud, ["leafwood=none", "volume=none", *words])
    return result, np.repeat(list(parts), [len(xyz) for xyz in parts.values()])
