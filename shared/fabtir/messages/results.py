"""A result: the concentrations in one scan, and the versions that produced them."""

from typing import ClassVar

from pydantic import Field

from fabtir.flow import Basis
from fabtir.messages.base import Part
from fabtir.messages.scans import Acquisition
from fabtir.text.names import Id, Name

_MAX_PPM = 1e9  # far past any real value: it only keeps sums finite
FROM_COMPACT = "compact"  # the diagnostic of a result that was fitted to a compact scan


def result_subject(instrument: str, *, is_check: bool) -> str:
    """A result's NATS subject, by which the calibrator follows checks without reading samples."""
    topic = "check" if is_check else "routine"
    return f"fabtir.result.{instrument}.{topic}"


class GasReading(Part):
    """One gas's concentration in one scan, with its uncertainties and flags.

    Every uncertainty is one standard deviation. A vendor's table gives none, hence `None`.
    """

    ppm: float = Field(ge=-_MAX_PPM, le=_MAX_PPM)
    sigma_ppm: float | None = Field(default=None, ge=0, le=_MAX_PPM)
    # The background's part of sigma_ppm.
    background_sigma_ppm: float | None = Field(default=None, ge=0, le=_MAX_PPM)
    detection_limit_ppm: float | None = Field(default=None, ge=0, le=_MAX_PPM)
    reference_sigma_ppm: float | None = Field(default=None, ge=0, le=_MAX_PPM)
    path_sigma_ppm: float | None = Field(default=None, ge=0, le=_MAX_PPM)
    # What the fit could not pin down. A result of 0.1.0 has none.
    model_sigma_ppm: float | None = Field(default=None, ge=0, le=_MAX_PPM)
    modelled: bool = False
    flags: tuple[Name, ...] = ()


class Result(Acquisition):
    """The concentrations in one scan, before any span calibration.

    `flags` sums up what is wrong, with the scan or with any gas. A gas is judged by its own flags
    and by `scan_flags`, which hold for every gas. A sender of 0.1.0 leaves those out.
    """

    KIND: ClassVar[str] = "result"

    gases: dict[Name, GasReading]
    basis: Basis = "wet"
    engine: Name  # forward, cls or vendor
    method: Id | None = None
    method_version: Id | None = None
    software_version: Name | None = None
    residual_rms: float | None = None
    residual_ratio: float | None = None
    diagnostics: dict[Name, float] = Field(default_factory=dict)
    archived: bool = False
    scan_flags: tuple[Name, ...] | None = None

    @property
    def shared_flags(self) -> tuple[str, ...]:
        """`scan_flags`, or for an older sender the flags that no gas carries.

        The second is a guess, which misses a flag that both the scan and a gas have.
        """
        if self.scan_flags is not None:
            return self.scan_flags
        of_gases = {flag for gas in self.gases.values() for flag in gas.flags}
        return tuple(flag for flag in self.flags if flag not in of_gases)

    @property
    def subject(self) -> str:
        return result_subject(self.instrument, is_check=self.check is not None)

    @property
    def dedupe_id(self) -> str:
        return self.scan_id
