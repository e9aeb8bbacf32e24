"""`fabtir spectrum`: a file's spectrum, as stored or computed from its interferograms."""

import argparse
import csv
import sys
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.formats import Document, read
from fabtir.methods.definition import InstrumentTable
from fabtir.spectroscopy.data import Apodization, Interferogram, Optics, Spectrum
from fabtir.spectroscopy.signal import transform
from fabtir_cli.arguments.hints import add_hint_arguments, checked_index, hints_from, raw_hints_from
from fabtir_cli.output.notices import say
from fabtir_cli.output.terminal import print_table

_SETTINGS = ("sample_spacing_cm", "max_opd_cm", "apodization", "phase", "zero_fill")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a file in any format that fabtir reads")
    parser.add_argument(
        "--format",
        choices=["table", "csv"],
        default="table",
        help="csv is a header row, then wavenumber and value",
    )
    parser.add_argument(
        "--index", type=int, default=0, help="which scan of a file that holds several, from 0"
    )
    parser.add_argument(
        "--from-interferogram",
        action="store_true",
        help="compute absorbance from the interferograms; with no background, the single beam",
    )
    group = parser.add_argument_group("with --from-interferogram, in place of the file's own")
    group.add_argument("--background", type=Path, metavar="FILE", help="the scan to ratio against")
    group.add_argument(
        "--sample-spacing-cm", type=float, metavar="CM", help="path difference between samples"
    )
    group.add_argument("--max-opd-cm", type=float, metavar="CM", help="about 1 / resolution")
    group.add_argument(
        "--apodization",
        choices=get_args(Apodization),
        help="the window that tapers the interferogram",
    )
    group.add_argument("--phase", choices=["mertz", "power"], help="the phase correction")
    group.add_argument(
        "--zero-fill", type=int, metavar="FACTOR", help="lengthens the transform this many times"
    )
    add_hint_arguments(parser)


def run(args: argparse.Namespace) -> None:
    given = [key for key in (*_SETTINGS, "background") if getattr(args, key) is not None]
    if given and not args.from_interferogram:
        raise InputError(f"--{given[0].replace('_', '-')} applies only with --from-interferogram")
    hints = raw_hints_from(args) if args.from_interferogram else hints_from(args)
    document = read(args.file, hints)
    background = read(args.background, hints) if args.background else None
    try:
        found: Spectrum | Interferogram
        if args.from_interferogram:
            found = _computed(args, document, background)
        else:
            found = _stored(document, args.index)
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from error
    _print(found, args.format)


def _print(found: Spectrum | Interferogram, style: str) -> None:
    if isinstance(found, Spectrum):
        header = ["wavenumber_per_cm", "value" if found.quantity == "other" else found.quantity]
        rows = zip(found.wavenumber_per_cm.tolist(), found.values.tolist(), strict=True)
    else:
        header = ["point", "signal"]
        rows = zip(range(found.samples.size), found.samples.tolist(), strict=True)
    if style == "table":
        print_table(header, rows)
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(header)
    writer.writerows((f"{x:.12g}", f"{y:.9g}") for x, y in rows)


def _stored(document: Document, index: int) -> Spectrum | Interferogram:
    """One of the file's spectra, or of its interferograms if it has no spectrum."""
    spectra = list(document.spectra.values())
    if not spectra:
        return _interferogram(document, index)
    return spectra[checked_index(index, len(spectra))]


def _computed(args: argparse.Namespace, document: Document, other: Document | None) -> Spectrum:
    """Transform the file's interferogram, against the background in `other` or else its own."""
    settings = {key: getattr(args, key) for key in _SETTINGS}
    stated = tomlfile.validate(InstrumentTable, settings, "the command line").optics
    sample = _with_optics(_interferogram(document, args.index), stated)
    if sample.optics.sample_spacing_cm is None:
        raise InputError("the file does not give its sample spacing; specify --sample-spacing-cm")
    background = document.background
    if other is not None:
        background = other.background or _interferogram(other, 0)
    if isinstance(background, Interferogram) and document.interferograms:
        spectrum = transform.absorbance(sample, _with_optics(background, stated))
    elif other is not None:
        raise InputError(f"the background {args.background} holds no interferogram")
    else:
        say(f"{args.file} holds no pair of interferograms, so this is a single beam")
        spectrum = transform.single_beam(sample)
    return spectrum if document.spectrum is None else _within(spectrum, document.spectrum)


def _interferogram(document: Document, index: int) -> Interferogram:
    if document.interferograms:
        return document.interferograms[checked_index(index, len(document.interferograms))]
    if isinstance(document.background, Interferogram):
        return document.background
    raise InputError("the file holds no interferogram")


def _with_optics(interferogram: Interferogram, stated: Optics) -> Interferogram:
    return replace(interferogram, optics=transform.complete(stated, interferogram.optics))


def _within(spectrum: Spectrum, stored: Spectrum) -> Spectrum:
    """Cut to the range that the file's own settings keep."""
    axis = spectrum.wavenumber_per_cm
    half_step = (axis[1] - axis[0]) / 2
    low_per_cm = stored.wavenumber_per_cm[0] - half_step
    high_per_cm = stored.wavenumber_per_cm[-1] + half_step
    first, last = np.searchsorted(axis, [low_per_cm, high_per_cm])
    return replace(spectrum, wavenumber_per_cm=axis[first:last], values=spectrum.values[first:last])
