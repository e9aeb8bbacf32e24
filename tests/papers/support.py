"""Methods with any keys, and spectra in closed form."""

import contextlib
import io
import json
from typing import NamedTuple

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


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def settings(bench, gases, regions, **analysis):
    """The content of a method file for `bench`. `gases` maps each name to its keys."""
    return {
        "name": "papers",
        "instrument": bench.instrument_table,
        "cell": bench.cell_table,
        "analysis": {"regions": regions, **analysis},
        "gas": [{"name": name, **keys} for name, keys in gases.items()],
    }


def analyzer(bench, gases, regions, files=None, **analysis):
    """An analyzer with the references in `files`, by gas, and built-in ones for the others."""

    def references(gas, _names):
        return (files or {}).get(gas) or [builtin_reference(gas)]

    text = tomli_w.dumps(settings(bench, gases, regions, **analysis)).encode()
    return Analyzer(parse_method(text, "m.toml", references))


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
    return Outcome(status, out.getvalue(), err.getvalue())


def json_lines(*arguments):
    status, out, err = command(*arguments, "--format", "json")
    assert status == 0, err
    return [json.loads(line) for line in out.splitlines()]
