"""Writes method archives, with the results that each must always give."""

from dataclasses import asdict
from pathlib import Path

from fabtir import Analyzer, Method, load_method, read
from tests.compatibility.stored import contents
from tests.compatibility.stored.sets import record

_USUAL_SCANS = ("mixture.jdx", "spectrum.spc")
_SCANS = {
    "forward": (*_USUAL_SCANS, "saturated.spc"),
    "forward-own-regions": (*_USUAL_SCANS, "saturated.spc"),
    "forward-self-background": ("mixture.jdx",),
    "cls": (*_USUAL_SCANS, "saturated.spc"),
    "cls-own-regions": (*_USUAL_SCANS, "saturated.spc"),
}


def write_archives(stored: Path) -> None:
    """Put an archive beside each method file."""
    archives = {}
    for path in sorted((stored / "methods").glob("*.toml")):
        method = load_method(path)
        path.with_suffix(".zip").write_bytes(method.to_bytes())
        analyzer = Analyzer(method)
        scans = _SCANS.get(path.stem, _USUAL_SCANS)
        archives[path.stem] = {
            "contents": describe(method),
            "results": {scan: analyse(analyzer, stored / "files" / scan) for scan in scans},
        }
    record(stored, "method-archives", archives)
    files = sorted((stored / "methods").glob("*.toml"))
    record(stored, "method-files", {path.name: contents.of_method_file(path) for path in files})


def describe(method: Method) -> dict:
    """Describe a stored method. Its version is a hash of its references' contents too."""
    return {
        "version": method.version,
        "settings": method.definition.model_dump(mode="json"),
        "modelled_gases": list(method.modelled_gases),
    }


def analyse(analyzer: Analyzer, path: Path) -> dict:
    """Analyse a scan file against the background beside it, if the method takes one."""
    document = read(path)
    background = None
    if analyzer.method.definition.analysis.background == "measured":
        background = read(path.with_name("background.spc")).scans[0]
    analysis = analyzer.analyze(document.scans[0], background, document.cell)
    return {
        "engine": analysis.engine,
        "basis": analysis.basis,
        "flags": list(analysis.flags),
        "residual_rms": analysis.residual_rms,
        "residual_ratio": analysis.residual_ratio,
        "gases": {
            gas: asdict(value) | {"flags": list(value.flags)}
            for gas, value in analysis.gases.items()
        },
    }
