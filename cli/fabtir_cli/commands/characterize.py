"""`fabtir characterize`: learns an instrument from ordinary scans, and writes a method for it."""

import argparse
import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from fabtir.analysis import Analyzer
from fabtir.analysis.characterize import MAX_SCANS, Characterization, Sample, Trait, characterize
from fabtir.errors import InputError
from fabtir.methods import load_method
from fabtir.methods.amend import write_for_instrument
from fabtir_cli.arguments.scans import FileScan, Scans, add_scan_arguments
from fabtir_cli.output.notices import say
from fabtir_cli.output.readings import with_uncertainty
from fabtir_cli.output.terminal import print_line, print_table

_IN_PER_CENT = ("modulation_loss", "nonlinearity", "zero_offset")


def configure(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="NEW.toml", help="the method to write"
    )
    parser.add_argument(
        "--format", choices=["table", "json"], default="table", help="how to print it"
    )


def run(args: argparse.Namespace) -> int:
    """A bad file is reported and the rest are still used; the status is then 1."""
    _check_target(args.output)
    method = load_method(args.method)
    scans = Scans(args, Analyzer(method))
    samples = _thinned(sample for _, sample in scans.apply(_as_sample, "Reading"))
    found = characterize(method, samples)

    remarks = [f"Characterized from {found.scans} scans."]
    remarks += [f"{trait.name}: {_value(trait)}" for trait in found.traits if trait.learnt]
    write_for_instrument(args.method, args.output, found.method.definition, remarks)
    if found.method.revision != method.revision:
        say(f"{args.output} takes up revision {found.method.revision} of the analysis")
    if args.format == "json":
        print(json.dumps(_as_json(found, args.output)))
    else:
        _print(found, args.output)
    return 1 if scans.failed else 0


def _check_target(target: Path) -> None:
    if target.exists():
        raise InputError(f"{target}: exists already; name a new file, or remove it")
    if not target.parent.is_dir():
        raise InputError(f"{target}: there is no folder {target.parent}")


def _as_sample(item: FileScan) -> Sample:
    return Sample(item.scan, item.recorded_background, item.cell)


def _thinned(samples: Iterable[Sample]) -> list[Sample]:
    """An even spread of at least `MAX_SCANS`, so that memory does not grow with the files."""
    kept: list[Sample] = []
    stride = 1
    for index, sample in enumerate(samples):
        if index % stride == 0:
            kept.append(sample)
        if len(kept) > 2 * MAX_SCANS:
            kept = kept[::2]
            stride *= 2
    return kept


def _as_json(found: Characterization, output: Path) -> dict[str, object]:
    return {
        "output": str(output),
        "scans": found.scans,
        "traits": [asdict(trait) for trait in found.traits],
        "instrument": found.instrument,
        "residual_before": found.residual_before,
        "residual_after": found.residual_after,
    }


def _print(found: Characterization, output: Path) -> None:
    rows = [
        (trait.name, _stated(trait), _value(trait), "yes" if trait.learnt else "no", trait.note)
        for trait in found.traits
    ]
    print_table(("trait", "stated", "found ± 1 σ", "taken up", "note"), rows)
    print_line(
        f"Over {found.scans} scans the median residual went from {found.residual_before:.2g} "
        f"to {found.residual_after:.2g} in absorbance. Wrote {output}."
    )


def _stated(trait: Trait) -> str:
    return f"{100 * trait.stated:.3g} %" if trait.name in _IN_PER_CENT else f"{trait.stated:.4g}"


def _value(trait: Trait) -> str:
    if trait.value is None or trait.sigma is None:
        return "-"
    if trait.name not in _IN_PER_CENT:
        return with_uncertainty(trait.value, trait.sigma)
    where = f" at {trait.at_per_cm:.0f} cm-1" if trait.at_per_cm else ""
    return f"{with_uncertainty(100 * trait.value, 100 * trait.sigma)} %{where}"
