"""Learns what is steady about an instrument from ordinary scans of unknown content.

See docs/mathematics.md, "Characterizing an instrument".
"""

from fabtir.analysis.characterize.outcome import Characterization, Sample, Trait
from fabtir.analysis.characterize.study import MAX_SCANS, characterize

__all__ = ["MAX_SCANS", "Characterization", "Sample", "Trait", "characterize"]
