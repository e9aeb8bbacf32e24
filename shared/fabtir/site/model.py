"""The site file as a whole, and the checks that span its tables."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import resources
from pathlib import Path

from pydantic import Field, PrivateAttr, field_validator

from fabtir.config import tomlfile
from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.site.accounting import Accounting
from fabtir.site.alarms import Alarms
from fabtir.site.archive import Archive
from fabtir.site.ducting import Abatement, Point, Stack, Tool
from fabtir.site.instrument import Instrument
from fabtir.site.quality import Quality
from fabtir.text.names import Id, Name
from fabtir.text.wording import one_of

MAX_ANALYZERS = 64


class MethodFile(Table):
    id: Id
    file: Path


class ServerTable(Table):
    """Read by `fabtir up` alone; a service started by itself takes these from `FABTIR_*` variables."""

    data_dir: Path = Path("fabtir-data")
    host: str = "127.0.0.1"
    port: int | None = Field(default=None, ge=1, le=65535)  # None: a free one
    analyzers: int | None = Field(
        default=None, ge=1, le=MAX_ANALYZERS
    )  # None: by the instruments and the cores
    metrics_port: int | None = Field(
        default=None, ge=1, le=65534 - MAX_ANALYZERS
    )  # the first of a row
    scan_buffer_mb: int = Field(default=1024, ge=8)


class Site(Table):
    name: Name = "fab"
    timezone: str = "UTC"
    server: ServerTable = ServerTable()
    methods: tuple[MethodFile, ...] = Field(default=(), alias="method")
    stacks: tuple[Stack, ...] = Field(default=(), alias="stack")
    abatements: tuple[Abatement, ...] = Field(default=(), alias="abatement")
    tools: tuple[Tool, ...] = Field(default=(), alias="tool")
    points: tuple[Point, ...] = Field(default=(), alias="point")
    instruments: tuple[Instrument, ...] = Field(default=(), alias="instrument")
    accounting: Accounting = Accounting()
    alarms: Alarms = Alarms()
    archive: Archive = Archive()
    quality: Quality = Quality()

    _path: Path = PrivateAttr(default=Path("site.toml"))

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        known = next((zone for zone in _zones() if zone.casefold() == name.casefold()), None)
        if known is None:
            raise ValueError('must be an IANA time zone, such as "UTC" or "Asia/Taipei"')
        return known

    @property
    def path(self) -> Path:
        return self._path

    def resolve(self, path: Path | str) -> Path:
        """Paths in the file are relative to it."""
        return self._path.parent / Path(path).expanduser()


def load_site(path: Path | str) -> Site:
    content = tomlfile.read(Path(path))
    if "gas" in content and "point" not in content:
        raise InputError(
            f"{path}: is a method, and a site file is needed here; `fabtir init` writes one"
        )
    site = tomlfile.validate(Site, content, str(path))
    site._path = Path(path).absolute()
    found = (
        *_repeats(site),
        *_broken_links(site),
        *_shared_places(site),
        *site.alarms.mistakes(_ids(site)),
    )
    if mistakes := [f"{path}: {mistake}" for mistake in found]:
        raise InputError("\n".join(mistakes))
    return site


@cache
def _zones() -> list[str]:
    # The tzdata package's own list: scanning the system's folders for zones is slow.
    return resources.files("tzdata").joinpath("zones").read_text(encoding="utf-8").split()


def _ids(site: Site) -> dict[str, list[str]]:
    return {
        "method": [entry.id for entry in site.methods],
        "stack": [entry.id for entry in site.stacks],
        "abatement": [entry.id for entry in site.abatements],
        "tool": [entry.id for entry in site.tools],
        "point": [entry.id for entry in site.points],
        "instrument": [entry.id for entry in site.instruments],
    }


def _repeats(site: Site) -> Iterator[str]:
    for table, ids in _ids(site).items():
        yield from (
            f"{table}.id = {id_!r}: used {n} times; each must differ"
            for id_, n in Counter(ids).items()
            if n > 1
        )
    sampled = Counter(point for instrument in site.instruments for point in instrument.points)
    for point in (point for point, count in sampled.items() if count > 1):
        yield f"instrument.points: {point!r} is listed more than once, so its gas would be counted twice"


def _broken_links(site: Site) -> Iterator[str]:
    ids = _ids(site)
    tables: dict[str, Sequence[Table]] = {
        "abatement": site.abatements,
        "tool": site.tools,
        "point": site.points,
        "instrument": site.instruments,
    }
    for table, entries in tables.items():
        for number, entry in enumerate(entries, 1):
            links = [
                (key, key, getattr(entry, key, None))
                for key in ("tool", "abatement", "stack", "method")
            ]
            links += [("points", "point", point) for point in getattr(entry, "points", ())]
            for key, target, value in links:
                if value is not None and value not in ids[target]:
                    allowed = one_of(value, ids[target])
                    yield f"{table}[{number}].{key} = {value!r}: no [[{target}]] has that id; {allowed}"
    for id_ in (id_ for id_ in site.quality.instrument if id_ not in ids["instrument"]):
        yield f"quality.instrument.{id_}: no [[instrument]] has that id; {one_of(id_, ids['instrument'])}"


def _shared_places(site: Site) -> Iterator[str]:
    first: dict[tuple[str | None, ...], str] = {}
    for number, point in enumerate(site.points, 1):
        other = first.setdefault((point.tool, point.abatement, point.side, point.stack), point.id)
        if other != point.id:
            yield (
                f"point[{number}].id = {point.id!r}: at the same place as {other!r}, so its gas would count twice; "
                "give each duct its own tool, abatement unit or stack"
            )
