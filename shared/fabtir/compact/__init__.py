"""Scans in about a tenth of their size, which still fit to within their noise.

See docs/traceability.md, "The compact form".
"""

from fabtir.compact.form import compacted, restored

__all__ = ["compacted", "restored"]
