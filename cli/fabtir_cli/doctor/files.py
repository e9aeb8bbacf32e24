"""What the site file, the method files and the data folder show."""

import shutil
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.methods import MethodDefinition, load_method
from fabtir.runtime.tls import WARN_BEFORE, server_context
from fabtir.site import Site, load_site
from fabtir_acquirer.service import check_site
from fabtir_cli.doctor import Diagnosis
from fabtir_cli.doctor.tables import results_tables
from fabtir_cli.embedded.nats import buffer_shortage
from fabtir_cli.embedded.state import StackFile

_LOW_DISK_GB = 5.0  # a warning, while there is time to act
_NO_DISK_GB = 0.5  # a problem: writes are about to fail


def site_file(path: Path, *, with_methods: bool) -> Iterator[Diagnosis]:
    """Check a site file, and `with_methods`, the method files and folders that it names."""
    try:
        site = load_site(path)
        check_site(site)
    except (InputError, OSError) as error:
        for line in str(error).splitlines():
            yield Diagnosis("problem", "site file", line)
        return
    counts = f"instruments: {len(site.instruments)}, points: {len(site.points)}"
    yield Diagnosis("ok", "site file", f"{path}: {counts}")
    yield from _ducting(site)
    yield from results_tables(site)
    if with_methods:
        if site.server.tls_cert_file and site.server.tls_key_file:
            pair = (site.server.tls_cert_file, site.server.tls_key_file)
            yield certificate(*map(site.resolve, pair))
        yield from _folders(site)
        for method in site.methods:
            yield _method(method.id, site.resolve(method.file))


def certificate(cert_file: Path, key_file: Path) -> Diagnosis:
    """Check the gateway's certificate and key."""
    try:
        _, expires_at = server_context(cert_file, key_file)
    except InputError as error:
        return Diagnosis("problem", "TLS", str(error))
    text = f"{cert_file} is valid until {expires_at:%F %R} UTC"
    if expires_at - datetime.now(UTC) < WARN_BEFORE:
        return Diagnosis("warning", "TLS", text, "renew it; the gateway needs no restart")
    return Diagnosis("ok", "TLS", text)


def data_folder(path: Path) -> Iterator[Diagnosis]:
    """Check the room on a folder's disk."""
    free_gb = shutil.disk_usage(path).free / 1e9
    text = f"{free_gb:.1f} GB free for {path}"
    if free_gb >= _LOW_DISK_GB:
        yield Diagnosis("ok", "disk", text)
    else:
        fix = "free some, or lower archive.max_gb, compact_max_gb or accounting.keep_readings_days"
        yield Diagnosis("problem" if free_gb < _NO_DISK_GB else "warning", "disk", text, fix)


def buffers(data_dir: Path, scan_buffer_mb: int) -> Iterator[Diagnosis]:
    """Check that NATS's streams have room to fill."""
    shortage = buffer_shortage(data_dir / "nats", scan_buffer_mb)
    if shortage:
        yield Diagnosis("warning", "disk", shortage, "free some, or lower server.scan_buffer_mb")


def processes(state: StackFile, data_dir: Path) -> Iterator[Diagnosis]:
    """Check that a stack's children run."""
    for name, process in state.children.items():
        if not process.find():
            fix = f"read {data_dir / 'logs' / name}.log"
            yield Diagnosis("problem", name, "is not running", fix)


def _ducting(site: Site) -> Iterator[Diagnosis]:
    """Check that each point can enter a total, and that no simulator spoils one."""
    if not site.instruments:
        text = "there is no [[instrument]]"
        yield Diagnosis("problem", "site file", text, "`fabtir init` writes an example")
    sampled_by = {
        point: instrument for instrument in site.instruments for point in instrument.points
    }
    for point in site.points:
        instrument = sampled_by.get(point.id)
        if instrument is None:
            text = "no instrument samples this point"
            yield Diagnosis("warning", point.id, text, "add it to an instrument's `points`")
            continue
        flow_is_read = instrument.modbus and point.id in instrument.modbus.flow_slm
        if not (point.flow or instrument.simulated or flow_is_read):
            text = "it has no flow, so its gas is missing from every total"
            fix = "give the point a `flow`, or read one with [instrument.modbus.flow_slm]"
            yield Diagnosis("problem", point.id, text, fix)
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
    """Check a method file. Bad settings are a problem; a missing reference only a warning."""
    subject = f"method {name}"
    try:
        tomlfile.validate(MethodDefinition, tomlfile.read(path), str(path))
    except (InputError, OSError) as error:
        return Diagnosis("problem", subject, str(error))
    try:
        return Diagnosis("ok", subject, f"{path}: {len(load_method(path).gases)} gases")
    except (InputError, OSError) as error:
        fix = "put it right, unless the site's library holds that reference"
        return Diagnosis("warning", subject, str(error), fix)
