"""Cross-sections modelled from spectroscopic constants, for gases with no measured reference."""

from fabtir.spectroscopy.absorption.bands.absorbers import modelled_absorber
from fabtir.spectroscopy.absorption.bands.constants import BandModel

__all__ = ["BandModel", "modelled_absorber"]
