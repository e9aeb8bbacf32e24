"""A reference file, and what is known about how it was recorded."""

import hashlib
import json
import re
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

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
# Some of the fields of `Metadata` by name, as keyword arguments or JSON.
MetadataValues = dict[str, Any]


class _Plausible(NamedTuple):
    least: float
    greatest: float
    advice: str  # against the usual cause of a value outside them


_PLAUSIBLE = {
    "concentration_ppm": _Plausible(1e-6, 1e6, "give it in ppm by volume"),
    "path_m": _Plausible(1e-5, 5e3, "give it in metres"),
    "temperature_k": _Plausible(150.0, 2000.0, "give it in kelvin, not Celsius"),
    "pressure_kpa": _Plausible(0.0, 500.0, "give it in kPa, not Pa, mbar or Torr"),
    "resolution_per_cm": _Plausible(1e-4, 64.0, "give it in cm-1"),
    "relative_uncertainty": _Plausible(
        1e-4, 1.0, "give one standard deviation as a fraction, not in percent"
    ),
}
NUMBER_KEYS = tuple(_PLAUSIBLE)
_CHOICES = {"apodization": get_args(Apodization), "unit": get_args(ReferenceUnit)}
_PNNL_NAME = re.compile(r"_(5|25|50)T\.(txt|spc)$", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """What a reference is of, and how it was recorded.

    `None` means not known. An implausible value, such as a temperature in Celsius, is refused.
    """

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
        for key in NUMBER_KEYS:
            value = getattr(self, key)
            problem = None if value is None else implausible(key, value)
            if problem:
                raise InputError(problem)
        for key, allowed in _CHOICES.items():
            value = getattr(self, key)
            if value is not None and value not in allowed:
                raise InputError(f"{key} = {value!r}: must be one of {', '.join(allowed)}")
        if self.cas is not None and not valid_cas(self.cas):
            raise InputError(
                f"cas = {self.cas!r}: not a CAS number such as 75-73-0, or its check digit is wrong"
            )

    def known(self) -> MetadataValues:
        """The values that are set, as keyword arguments or JSON."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(Metadata)}
        return {key: value for key, value in values.items() if value is not None}


@dataclass(frozen=True)
class ReferenceFile(Metadata):
    """A reference file's name and bytes, with what you state about it.

    It may hold a line list, a measured spectrum or a band model; the format is found from the
    content. State whatever the file lacks, with the fields of `Metadata` as keywords. A stated
    value takes the place of the header's.

        ReferenceFile.read("SF6_25T.TXT")
        ReferenceFile.read(
            "cf4.spc", concentration_ppm=50, path_m=0.1, temperature_k=298, pressure_kpa=101.3
        )

    The bytes are not parsed until they go to `load_absorber` or `inspect_reference`.
    """

    name: str
    data: bytes = field(repr=False)

    @classmethod
    def read(cls, path: Path | str, **stated: Any) -> "ReferenceFile":
        """Read the file at `path`, with any fields of `Metadata` that you state about it.

        Raises InputError if it cannot be read or is too large, or a stated value is implausible.
        """
        try:
            with Path(path).open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MiB")
        return cls(Path(path).name, data, **stated)

    def stating(self, **stated: Any) -> "ReferenceFile":
        """A copy with these values in place of its own."""
        return replace(self, **stated)

    @property
    def implied(self) -> MetadataValues:
        """What the file's name says about it.

        PNNL's files have no header, and `SF6_25T.TXT` is the composite at 25 °C.
        """
        match = _PNNL_NAME.search(self.name)
        if match is None:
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
        """SHA-256 over all that decides the numbers: the bytes, and any metadata.

        Every stored method version depends on it, so how it is computed must never change.
        """
        data_digest = hashlib.sha256(self.data).hexdigest()
        stated = self.implied | self.known()
        if not stated:
            return data_digest
        for key in NUMBER_KEYS:
            if key in stated:
                stated[key] = float(stated[key])  # so that 1 and 1.0 are the same
        text = data_digest + json.dumps(stated, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


def implausible(key: str, value: object) -> str | None:
    """Why a number cannot be right for this key, or `None` if it can."""
    least, greatest, advice = _PLAUSIBLE[key]
    if isinstance(value, int | float) and least <= value <= greatest:
        return None
    return f"{key} = {value!r} is implausible: it must be from {least:g} to {greatest:g}; {advice}"


def valid_cas(text: str) -> bool:
    """Whether `text` is a CAS number with the right check digit."""
    if not re.fullmatch(r"[0-9]{2,7}-[0-9]{2}-[0-9]", text):
        return False
    *digits, check = map(int, text.replace("-", ""))
    weighted = sum(weight * digit for weight, digit in enumerate(reversed(digits), start=1))
    return weighted % 10 == check
