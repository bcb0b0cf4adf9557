"""Confidence envelopes and N-line plots of any curve. Those of items are in `api.bank`."""

from jaxpsy.api.bands.envelopes import confidence_envelope
from jaxpsy.api.bands.line_counts import n_lines, n_lines_level
from jaxpsy.api.bands.results import Band, Bands, Lines

__all__ = ["Band", "Bands", "Lines", "confidence_envelope", "n_lines", "n_lines_level"]
