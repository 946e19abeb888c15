"""Small files of every format, written without the code under test."""

import laspy
import numpy as np
import pytest
from pyproj import CRS, Transformer

from forestseg.errors import UserError, collect_warnings
from forestseg.io import read

UTM = np.array([612_345.0, 5_431_200.0, 410.0])


def points(count=30, seed=0, origin=UTM):
    """Random points on a millimetre lattice."""
    return (np.random.default_rng(seed).uniform(0, 10, (count, 3)) + origin).round(3)


def on_map(xyz, crs, longitude, latitude):
    """True metres east and north of a place, as the coordinates of a CRS."""
    local = CRS(f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84")
    return np.c_[*Transformer.from_crs(local, crs, always_xy=True).transform(*xyz.T[:2]), xyz[:, 2]]


def las_file(
    path, xyz, point_format=6, crs=None, scale=0.001, offset=None, extra=None, vlrs=(), no_data=None, **fields
):
    header = laspy.LasHeader(point_format=point_format)
    header.scales = np.broadcast_to(scale, 3)
    header.offsets = np.floor(np.median(xyz, 0)) if offset is None else offset
    if crs:
        header.add_crs(CRS(crs))
    header.vlrs.extend(vlrs)
    for name, values in (extra or {}).items():
        header.add_extra_dim(laspy.ExtraBytesParams(name, values.dtype, no_data=(no_data or {}).get(name)))
    data = laspy.LasData(header)
    data.x, data.y, data.z = xyz.T
    for name, values in {**fields, **(extra or {})}.items():
        data[name] = values
    data.write(path)
    return path


def rows(values, delimiter=" "):
    return "".join(delimiter.join(f"{value:.3f}" for value in row) + "\n" for row in values)


def ply_bytes(xyz, layout="binary_little_endian", kind="double", newline="\n"):
    header = f"ply\nformat {layout} 1.0\ncomment é\nelement vertex {len(xyz)}\n"
    header += "".join(f"property {kind} {axis}\n" for axis in "xyz") + "end_header\n"
    dtype = (">" if "big" in layout else "<") + ("f8" if kind == "double" else "f4")
    body = rows(xyz).replace("\n", newline).encode() if layout == "ascii" else xyz.astype(dtype).tobytes()
    return header.replace("\n", newline).encode() + body


def pcd_bytes(xyz, layout="binary", height=1):
    header = (
        f"# .PCD v0.7\nVERSION 0.7\nFIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nCOUNT 1 1 1\n"
        f"WIDTH {len(xyz) // height}\nHEIGHT {height}\nVIEWPOINT 0 0 0 1 0 0 0\n"
        f"POINTS {len(xyz)}\nDATA {layout}\n"
    )
    return header.encode() + (rows(xyz).encode() if layout == "ascii" else xyz.tobytes())


def ptx_text(values, grid_rows, rotation=None, position=(0, 0, 0)):
    """One scan; `rotation` turns column vectors."""
    axes = np.eye(3) if rotation is None else rotation.T
    matrix = np.c_[np.r_[axes, [position]], [0, 0, 0, 1]]
    return (
        f"{len(values) // grid_rows}\n{grid_rows}\n" + rows([position, *axes]) + rows(matrix) + rows(values)
    )


def read_noting(paths, **options):
    """The cloud, and its warnings as one string."""
    with collect_warnings() as warnings:
        return read(paths, **options), " ".join(warnings)


def assert_reads_as(paths, expected, **options):
    cloud, warnings = read_noting(paths, **options)
    assert not warnings
    np.testing.assert_allclose(cloud.coordinates(), expected, rtol=0, atol=1e-5)
    return cloud


def assert_refused(paths, pattern, **options):
    with pytest.raises(UserError, match=pattern) as caught:
        read(paths, **options)
    assert "\n" not in str(caught.value)
