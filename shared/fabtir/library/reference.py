"""A reference file, and what is known about how it was recorded."""

import hashlib
import json
import re
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args

from fabtir.errors import InputError
from fabtir.formats.document import MAX_BYTES
from fabtir.spectroscopy.data import Apodization

ReferenceUnit = Literal[
    "absorbance",
    "transmittance",
    "percent-transmittance",
    "absorbance-per-ppm-m",  # base 10, for the density of gas at 296 K and 1 atm, as PNNL gives it
    "cm2-per-molecule",
]

# Least, greatest, and the usual cause of a value outside them.
_LIMITS = {
    "concentration_ppm": (1e-6, 1e6, "give it in ppm by volume"),
    "path_m": (1e-5, 5e3, "give it in metres"),
    "temperature_k": (150.0, 2000.0, "give it in kelvin, not Celsius"),
    "pressure_kpa": (0.0, 500.0, "give it in kPa, not Pa, mbar or Torr"),
    "resolution_per_cm": (1e-4, 64.0, "give it in cm-1"),
    "relative_uncertainty": (
        1e-4,
        1.0,
        "give one standard deviation as a fraction, not in percent",
    ),
}
_PNNL_NAME = re.compile(r"_(5|25|50)T\.(txt|spc)$", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """`None` means not known. An implausible value is refused."""

    gas: str | None = None
    cas: str | None = None
    concentration_ppm: float | None = None
    path_m: float | None = None
    temperature_k: float | None = None
    pressure_kpa: float | None = None
    resolution_per_cm: float | None = None  # 1 / maximum optical path difference
    apodization: Apodization | None = None
    source: str | None = None
    relative_uncertainty: float | None = None  # one standard deviation
    unit: ReferenceUnit | None = None  # what the values are

    def __post_init__(self) -> None:
        for key in _LIMITS:
            if (value := getattr(self, key)) is not None and (problem := implausible(key, value)):
                raise InputError(problem)
        for key, allowed in (
            ("apodization", get_args(Apodization)),
            ("unit", get_args(ReferenceUnit)),
        ):
            if getattr(self, key) not in (None, *allowed):
                raise InputError(
                    f"{key} = {getattr(self, key)!r}: must be one of {', '.join(allowed)}"
                )
        if self.cas is not None and not valid_cas(self.cas):
            raise InputError(
                f"cas = {self.cas!r}: not a CAS number such as 75-73-0, or its check digit is wrong"
            )

    def known(self) -> dict[str, Any]:
        """The values that are set, as keyword arguments or JSON."""
        return {
            f.name: value for f in fields(Metadata) if (value := getattr(self, f.name)) is not None
        }


@dataclass(frozen=True)
class ReferenceFile(Metadata):
    """A file's bytes, with what its user states about it. Stated values take the place of the header's."""

    name: str
    data: bytes = field(repr=False)

    @classmethod
    def read(cls, path: Path | str, **stated: Any) -> "ReferenceFile":
        try:
            with Path(path).open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MiB")
        return cls(Path(path).name, data, **stated)

    def stating(self, **stated: Any) -> "ReferenceFile":
        return replace(self, **stated)

    @property
    def implied(self) -> dict[str, Any]:
        """What the name says: PNNL's files have no header, and `SF6_25T.TXT` is the composite at 25 °C."""
        if not (match := _PNNL_NAME.search(self.name)):
            return {}
        return {
            "temperature_k": 273.15 + int(match[1]),
            "pressure_kpa": 101.325,
            "resolution_per_cm": 0.112,
            "apodization": "boxcar",
            "source": "PNNL",
            "unit": "absorbance-per-ppm-m",
        }

    @cached_property
    def digest(self) -> str:
        """SHA-256 over all that decides the numbers: the bytes and, if there is any, the metadata."""
        digest = hashlib.sha256(self.data).hexdigest()
        stated = {
            key: float(v) if key in _LIMITS else v
            for key, v in (self.implied | self.known()).items()
        }
        return (
            hashlib.sha256((digest + json.dumps(stated, sort_keys=True)).encode()).hexdigest()
            if stated
            else digest
        )


def implausible(key: str, value: object) -> str | None:
    """Why a number cannot be right for this key, or `None` if it can."""
    least, greatest, fix = _LIMITS[key]
    if isinstance(value, int | float) and least <= value <= greatest:
        return None
    return f"{key} = {value!r} is implausible: it must be from {least:g} to {greatest:g}; {fix}"


def valid_cas(text: str) -> bool:
    if not re.fullmatch(r"[0-9]{2,7}-[0-9]{2}-[0-9]", text):
        return False
    *digits, check = (int(c) for c in text if c != "-")
    return (
        sum(weight * digit for weight, digit in enumerate(reversed(digits), start=1)) % 10 == check
    )
