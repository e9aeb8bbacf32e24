"""What the site file, the method files and the data folder show."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.methods import MethodDefinition, load_method
from fabtir.site import Site, load_site
from fabtir_acquirer.service import check_site
from fabtir_cli.doctor import Diagnosis
from fabtir_cli.embedded.nats import buffer_shortage
from fabtir_cli.embedded.state import StackFile

_LOW_DISK_GB, _NO_DISK_GB = 5.0, 0.5


def site_file(path: Path, *, with_methods: bool) -> Iterator[Diagnosis]:
    try:
        site = load_site(path)
        check_site(site)
    except (InputError, OSError) as error:
        yield from (Diagnosis("problem", "site file", line) for line in str(error).splitlines())
        return
    yield Diagnosis(
        "ok",
        "site file",
        f"{path}: instruments: {len(site.instruments)}, points: {len(site.points)}",
    )
    yield from _ducting(site)
    if with_methods:
        yield from _folders(site)
        for method in site.methods:
            yield _method(method.id, site.resolve(method.file))


def data_folder(path: Path) -> Iterator[Diagnosis]:
    free_gb = shutil.disk_usage(path).free / 1e9
    text = f"{free_gb:.1f} GB free for {path}"
    if free_gb >= _LOW_DISK_GB:
        yield Diagnosis("ok", "disk", text)
    else:
        fix = "free some, or lower archive.max_gb or accounting.keep_readings_days"
        yield Diagnosis("problem" if free_gb < _NO_DISK_GB else "warning", "disk", text, fix)


def buffers(data_dir: Path, scan_buffer_mb: int) -> Iterator[Diagnosis]:
    if shortage := buffer_shortage(data_dir / "nats", scan_buffer_mb):
        yield Diagnosis("warning", "disk", shortage, "free some, or lower server.scan_buffer_mb")


def processes(state: StackFile, data_dir: Path, site_path: Path) -> Iterator[Diagnosis]:
    for name, process in state.children.items():
        if not process.find():
            yield Diagnosis(
                "problem", name, "is not running", f"read {data_dir / 'logs' / name}.log"
            )
    if site_path.exists() and site_path.stat().st_mtime > state.supervisor.started + 60:
        yield Diagnosis(
            "warning",
            "site file",
            "has changed since the stack started",
            "restart the stack to apply it",
        )


def _ducting(site: Site) -> Iterator[Diagnosis]:
    if not site.instruments:
        yield Diagnosis(
            "problem", "site file", "there is no [[instrument]]", "`fabtir init` writes an example"
        )
    sampled_by = {
        point: instrument for instrument in site.instruments for point in instrument.points
    }
    for point in site.points:
        instrument = sampled_by.get(point.id)
        if instrument is None:
            yield Diagnosis(
                "warning",
                point.id,
                "no instrument samples this point",
                "add it to an instrument's `points`",
            )
        elif not (
            point.flow
            or instrument.simulated
            or (instrument.modbus and point.id in instrument.modbus.flow_slm)
        ):
            fix = "give the point a `flow`, or read one with [instrument.modbus.flow_slm]"
            yield Diagnosis(
                "problem", point.id, "it has no flow, so its gas is missing from every total", fix
            )
    simulated = [instrument.id for instrument in site.instruments if instrument.simulated]
    if 0 < len(simulated) < len(site.instruments):
        names = ", ".join(simulated)
        text = f"{names}: simulated beside real instruments, so made-up gas enters the totals"
        yield Diagnosis("warning", "site file", text, "run simulators on a site of their own")


def _folders(site: Site) -> Iterator[Diagnosis]:
    for instrument in site.instruments:
        if instrument.driver.get("kind") != "folder":
            continue
        folder = site.resolve(instrument.driver["path"])
        if not folder.exists():
            text = f"there is no folder {folder} on this machine"
            fix = (
                "correct driver.path, or make or mount the folder, "
                "unless its acquirer runs elsewhere"
            )
            yield Diagnosis("warning", instrument.id, text, fix)


def _method(name: str, path: Path) -> Diagnosis:
    subject = f"method {name}"
    try:
        tomlfile.validate(MethodDefinition, tomlfile.read(path), str(path))
    except (InputError, OSError) as error:
        return Diagnosis("problem", subject, str(error))
    try:
        return Diagnosis("ok", subject, f"{path}: {len(load_method(path).gases)} gases")
    except (InputError, OSError) as error:
        return Diagnosis(
            "warning",
            subject,
            str(error),
            "put it right, unless the site's library holds that reference",
        )
