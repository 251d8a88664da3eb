"""One web page that describes a run, and the dirty images in it. Needs the extra `report`."""

from stochcal.report.build import write_report
from stochcal.report.extra import require_extra
from stochcal.report.imaging import DirtyImage, dirty_image

__all__ = ["DirtyImage", "dirty_image", "require_extra", "write_report"]
