"""Describes what files and messages hold, in plain values that can be recorded and compared."""

from pathlib import Path

import numpy as np
from pydantic_core import to_jsonable_python

from fabtir import load_method, read
from fabtir.site import load_site


def of_measurement(measurement) -> dict:
    """Describe an interferogram or a spectrum."""
    described = {"optics": to_jsonable_python(measurement.optics)}
    if hasattr(measurement, "samples"):
        return described | {"samples": _of_numbers(measurement.samples)}
    return described | {
        "quantity": measurement.quantity,
        "axis": _of_numbers(measurement.wavenumber_per_cm),
        "values": _of_numbers(measurement.values),
    }


def of_scan_file(path: Path) -> dict:
    """Describe a JCAMP-DX or SPC file, with the settings that fabtir put in it."""
    document = read(path)
    return {
        "format": document.format,
        "cell": to_jsonable_python(document.cell),
        "acquired_at": to_jsonable_python(document.acquired_at),
        "scans": [of_measurement(scan) for scan in document.scans],
    }


def of_site_file(path: Path) -> dict:
    """Give every setting of a site, the defaults included."""
    return load_site(path).model_dump(mode="json", by_alias=True, exclude={"path"})


def of_method_file(path: Path) -> dict:
    """Give every setting of a method file. Its version is left out: it follows the release."""
    method = load_method(path)
    return {
        "settings": method.definition.model_dump(mode="json"),
        "modelled_gases": list(method.modelled_gases),
    }


def _of_numbers(numbers) -> dict:
    """Sum up an array so that a number that is lost, changed or moved shows."""
    values = np.asarray(numbers, dtype=float)
    positions = np.arange(values.size)
    return {
        "count": values.size,
        "first": float(values[0]),
        "last": float(values[-1]),
        "least": float(values.min()),
        "greatest": float(values.max()),
        "sum_of_squares": float(np.sum(values**2)),
        "sum_by_position": float(np.sum(positions * np.abs(values))),
    }
