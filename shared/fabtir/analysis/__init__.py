"""Scans in, concentrations out. See docs/mathematics.md."""

from fabtir.analysis.analyzer import Analyzer, MissingPurgeError
from fabtir.analysis.identify import Candidate, Identifier
from fabtir.analysis.scene import Background
from fabtir.analysis.verdict import FLAGS
from fabtir.spectroscopy.outcome import Analysis, Concentration, Curves

__all__ = [
    "FLAGS",
    "Analysis",
    "Analyzer",
    "Background",
    "Candidate",
    "Concentration",
    "Curves",
    "Identifier",
    "MissingPurgeError",
]
