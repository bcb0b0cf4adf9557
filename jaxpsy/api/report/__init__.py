"""The report: one self-contained HTML page."""

from jaxpsy.api.report.page import Report, report

__all__ = ["Report", "report"]
