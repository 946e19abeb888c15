"""Showing a result: the offline HTML report and the Open3D viewer."""

from forestseg.report.page import write_report
from forestseg.report.viewer import from_open3d, to_open3d

__all__ = ["from_open3d", "to_open3d", "write_report"]
