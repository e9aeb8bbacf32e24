"""Analysis on request: for looking at a fit, searching the library, and reprocessing."""

from typing import ClassVar, Self

from pydantic import Field

from fabtir.messages.base import Message, Part, Request
from fabtir.messages.results import Result
from fabtir.messages.scans import Scan
from fabtir.text.names import Id, Name


class FitCurves(Part):
    """The spectra of a fit, in absorbance: measured, fitted, and each gas's share.

    The residual is `measured - fitted`.
    """

    wavenumber_per_cm: list[float]
    measured: list[float]
    fitted: list[float]
    gases: dict[Name, list[float]]


class Candidate(Part):
    """A library gas that would explain some of the residual."""

    gas: Name
    fit: float
    probability: float
    ppm: float
    modelled: bool


class Fit(Message):
    """The result of one analysis, with its curves and candidates if they were asked for."""

    result: Result
    curves: FitCurves | None = None
    candidates: tuple[Candidate, ...] = ()


class Analyze(Request[Fit]):
    """Analyse one scan and store nothing. Any analyzer answers.

    The payload is the scan, then its background.
    """

    KIND: ClassVar[str] = "rpc.analyze"

    scan_bytes: int = Field(gt=0)  # where the scan ends in the payload
    # None: the version of the scan's method that was active at its time.
    method_version: Id | None = None
    curves: bool = False
    identify: bool = False

    @classmethod
    def of(
        cls,
        scan: Scan,
        background: Scan | None = None,
        *,
        method_version: str | None = None,
        curves: bool = False,
        identify: bool = False,
    ) -> Self:
        """Ask about a scan. With no `background`, the analyzer looks for the one that it names."""
        data = scan.encode()
        payload = data + (background.encode() if background else b"")
        return cls(
            scan_bytes=len(data),
            payload=payload,
            method_version=method_version,
            curves=curves,
            identify=identify,
        )

    def scans(self) -> tuple[Scan, Scan | None]:
        """Decode the scan, and its background if one was sent."""
        scan = Scan.decode(self.payload[: self.scan_bytes])
        rest = self.payload[self.scan_bytes :]
        background = Scan.decode(rest) if rest else None
        return scan, background
