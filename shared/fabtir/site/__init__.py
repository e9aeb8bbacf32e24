"""The site file: what is measured, where, and how the ducting joins up."""

from fabtir.site.model import Site, load_site

__all__ = ["Site", "load_site"]
