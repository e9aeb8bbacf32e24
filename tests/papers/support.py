"""Methods with any keys, and spectra in closed form."""

import contextlib
import io
import json

import numpy as np
import tomli_w

from fabtir.analysis import Analyzer
from fabtir.library import builtin_reference
from fabtir.methods import parse_method
from fabtir.spectroscopy.data import Optics, Spectrum
from fabtir_cli.main import main
from tests.analysis.bench import Bench

WIDE = Bench(
    spacing_cm=1 / 15798, short_side=1200, points=2**20, lit=(0.2, 0.55), apodization="happ-genzel"
)
AXIS = np.arange(900, 1100, 0.5)
OPTICS = Optics(max_opd_cm=1.0, apodization="norton-beer-medium")


def settings(bench, gases, regions, **analysis):
    """`gases` maps each name to its keys."""
    optics = {
        "sample_spacing_cm": bench.spacing_cm,
        "max_opd_cm": bench.max_opd_cm,
        "apodization": bench.apodization,
    }
    return {
        "name": "papers",
        "instrument": optics,
        "cell": {
            "path_m": bench.path_m,
            "temperature_k": bench.temperature_k,
            "pressure_kpa": bench.pressure_kpa,
        },
        "analysis": {"regions": regions, **analysis},
        "gas": [{"name": name, **keys} for name, keys in gases.items()],
    }


def analyzer(bench, gases, regions, files=None, **analysis):
    text = tomli_w.dumps(settings(bench, gases, regions, **analysis)).encode()
    return Analyzer(
        parse_method(
            text, "m.toml", lambda gas, _: (files or {}).get(gas) or [builtin_reference(gas)]
        )
    )


def cls(bench, gases, regions, files=None, **analysis):
    return analyzer(bench, gases, regions, files, engine="cls", **analysis)


def band(centre, width, axis=AXIS):
    return np.exp(-0.5 * ((axis - centre) / width) ** 2)


def spectrum(absorbance, axis=AXIS):
    return Spectrum(axis, absorbance, "absorbance", OPTICS)


def as_text(values, axis=AXIS):
    return "".join(f"{x:.6f} {y:.12e}\n" for x, y in zip(axis, values, strict=True)).encode()


def command(*arguments):
    """The status, stdout and stderr of a command."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = main([str(argument) for argument in arguments])
    return status, out.getvalue(), err.getvalue()


def json_lines(*arguments):
    status, out, err = command(*arguments, "--format", "json")
    assert status == 0, err
    return [json.loads(line) for line in out.splitlines()]
