"""Readings: stored results, with validity and span calibrations laid over them."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from fabtir.bodies import Answer
from fabtir.flow import Basis, Flow
from fabtir.messages.scans import CheckTag, Origin, Purpose
from fabtir.spectroscopy.data import Cell

ValidityState = Literal["valid", "suspect", "invalid"]
State = ValidityState  # its name in 0.1.0


class GasValue(Answer):
    """One gas in one reading. Every uncertainty is one standard deviation."""

    ppm: float = Field(examples=[412.7])
    """After any span calibration and corrections."""
    raw_ppm: float = Field(examples=[412.7])
    """As the analyzer gave it."""
    sigma_ppm: float | None = Field(examples=[0.21])
    background_sigma_ppm: float | None
    """The part of `sigma_ppm` that every scan with the same background shares."""
    detection_limit_ppm: float | None = Field(examples=[0.63])
    reference_sigma_ppm: float | None
    path_sigma_ppm: float | None
    kg_per_h: float | None = Field(examples=[0.00486])
    """Null without a flow or a molar mass, and for anything but a sample."""
    validity: ValidityState
    calibration: str | None
    """The id of the span calibration that was applied."""
    modelled: bool
    flags: list[str]
    """This gas's own. The reading's `scan_flags` hold for it too."""
    model_sigma_ppm: float | None = None
    """From what the fit could not pin down. It does not average down."""


class Reading(Answer):
    """The concentrations in one scan, with their validity and the versions that produced them."""

    instrument: str = Field(examples=["ftir-1"])
    scan_id: str
    point: str | None = Field(examples=["etch-1-out"])
    purpose: Purpose
    start: datetime
    end: datetime
    gases: dict[str, GasValue]
    validity: ValidityState
    """From the instrument's validity periods and the scan's own flags. It is also suspect if a
    gas has a poor fit, or if all are in doubt, leaving water and CO2 aside. One gas's may be worse.
    """
    validity_reason: str | None
    flags: list[str]
    """What is wrong with the scan or with any of its gases."""
    scan_flags: list[str] | None = None
    """Those that hold for every gas. Null if the reading came from fabtir 0.1.0."""
    basis: Basis
    flow: Flow | None
    cell: Cell
    abatement_up: bool | None
    origin: Origin
    source: str | None
    background_id: str | None
    check: CheckTag | None
    engine: str
    method: str | None
    method_version: str | None
    software_version: str | None
    residual_rms: float | None
    residual_ratio: float | None
    diagnostics: dict[str, float]
    archived: bool
    revision: int
    revision_reason: str | None
    superseded: bool
    corrections: list[int] = Field(default_factory=list)
    """The ids of those in force at the middle of its interval."""
    corrected_flow: Flow | None = None
    """The flow that a correction puts in place of `flow`."""
    withdrawn_by: int | None = None
    """The id of the correction that withdrew it."""


class LiveMessage(Answer):
    """What the WebSocket sends.

    First comes `latest` for each point, then `ready`, then each `reading`. An `error` comes before
    it closes.
    """

    type: Literal["latest", "ready", "reading", "error"]
    reading: Reading | None = None
    detail: str | None = None
