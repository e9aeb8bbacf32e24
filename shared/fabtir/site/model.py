"""The site file as a whole, and the checks that span its tables."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from fabtir.config import tomlfile
from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.site.accounting import Accounting
from fabtir.site.alarms import Alarms
from fabtir.site.archive import Archive
from fabtir.site.ducting import Abatement, Point, Stack, Tool
from fabtir.site.instrument import Instrument
from fabtir.site.quality import Quality
from fabtir.site.scada import Scada
from fabtir.site.secrets import is_private_link
from fabtir.site.sign_in import ConsoleUrl, SignIn
from fabtir.text.names import Id, Name
from fabtir.text.wording import one_of

MAX_ANALYZERS = 64
MAX_SUM_OF_SHARES = 1 + 1e-9  # decimal fractions that add up to 1 may come to a little more


class MethodFile(Table):
    """A method's file, and the id by which instruments refer to it."""

    id: Id = Field(description="What an instrument's `method` refers to.")
    file: Path = Field(description="The method file.")


class ServerTable(Table):
    """The settings of `fabtir up`. A service started by itself reads `FABTIR_*` variables."""

    data_dir: Path = Field(
        default=Path("fabtir-data"),
        description=(
            "The folder for the database, NATS's buffer, the spools, the logs and the admin key."
        ),
    )
    host: str = Field(
        default="127.0.0.1",
        description=(
            'The address on which the gateway listens. `"0.0.0.0"` lets other machines reach it.'
        ),
    )
    port: int | None = Field(
        default=None,
        ge=1,
        le=65535,
        description=(
            "The gateway's port. If left out, the last start's if that is still free, or else any "
            "free one."
        ),
    )
    analyzers: int | None = Field(
        default=None,
        ge=1,
        le=MAX_ANALYZERS,
        description=(
            "The number of analyzer processes. Each uses one core. If left out, one for every 100 "
            "instruments, and at most one a core."
        ),
    )
    metrics_port: int | None = Field(
        default=None,
        ge=1,
        le=65534 - MAX_ANALYZERS,
        description=(
            "The first of a row of ports for health probes and metrics: the calibrator's, the "
            "first analyzer's, the acquirer's, then the other analyzers'. If left out, only the "
            "gateway serves them."
        ),
    )
    scan_buffer_mb: int = Field(
        default=1024,
        ge=8,
        description=(
            "The most that NATS holds of scans that wait for an analyzer, as "
            "`FABTIR_SCAN_BUFFER_MB`."
        ),
    )
    tls_cert_file: Path | None = Field(
        default=None,
        description=(
            "A certificate in PEM, followed by any intermediate ones. With it and `tls_key_file`, "
            "the gateway serves only HTTPS."
        ),
    )
    tls_key_file: Path | None = Field(
        default=None, description="That certificate's key in PEM, with no passphrase."
    )

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if bool(self.tls_cert_file) != bool(self.tls_key_file):
            raise ValueError("give both `tls_cert_file` and `tls_key_file`, or neither")
        return self


class Site(Table):
    """A site file's content."""

    name: Name = Field(default="fab", description="The site's name in the console and in reports.")
    timezone: str = Field(
        default="UTC",
        description=(
            'An IANA time zone, such as `"Asia/Taipei"`. Hours, days, months and years are cut in '
            "it, and a time that states no zone is in it."
        ),
    )
    console_url: ConsoleUrl | None = Field(
        default=None,
        description=(
            "The address at which people open the console, for links in messages and for sign-in."
        ),
    )
    server: ServerTable = Field(
        default=ServerTable(),
        description=(
            "Where `fabtir up` listens and keeps its data. Nothing else reads this table, and it "
            "is read only at the start."
        ),
    )
    sign_in: SignIn | None = Field(
        default=None,
        description=(
            "Lets people sign in to the console with their own accounts, by OpenID Connect. It "
            "needs a `console_url` that starts with `https://`, unless that is on loopback."
        ),
    )
    methods: tuple[MethodFile, ...] = Field(
        default=(),
        alias="method",
        description="The methods by which instruments' scans are analysed.",
    )
    stacks: tuple[Stack, ...] = Field(
        default=(), alias="stack", description="The stacks, where exhaust leaves the building."
    )
    abatements: tuple[Abatement, ...] = Field(
        default=(),
        alias="abatement",
        description=(
            "The abatement units, such as burners and scrubbers, which treat the tools' exhaust."
        ),
    )
    tools: tuple[Tool, ...] = Field(
        default=(),
        alias="tool",
        description=(
            "The process tools. One with neither `abatement` nor `stack` exhausts straight out of "
            "the building."
        ),
    )
    points: tuple[Point, ...] = Field(
        default=(),
        alias="point",
        description=(
            "The places where gas is drawn for analysis. Each has exactly one of `tool`, "
            "`abatement` and `stack`, and no two share a place."
        ),
    )
    instruments: tuple[Instrument, ...] = Field(
        default=(),
        alias="instrument",
        description="The spectrometers, each with its cells, gas cylinders and valves.",
    )
    accounting: Accounting = Field(
        default=Accounting(), description="The rules by which readings become totals."
    )
    alarms: Alarms = Field(
        default=Alarms(),
        description=(
            "When alarms are raised, and where they are sent. All but the limits on concentration "
            "and mass rate are on without any key."
        ),
    )
    archive: Archive = Field(
        default=Archive(),
        description=(
            "Which scans are kept, and for how long. Every sample is kept in a compact form. "
            "Backgrounds, check scans, flagged scans and a share of the other samples are kept in "
            "full. Purge scans are not kept."
        ),
    )
    quality: Quality = Field(
        default=Quality(),
        description=(
            "When quality checks run, their limits, and what a failed one does to the data."
        ),
    )
    scada: Scada = Field(
        default=Scada(),
        description=(
            "Read-only servers that give live values to a plant's control system (SCADA). Each is "
            "off unless its table is there."
        ),
    )

    _path: Path = PrivateAttr(default=Path("site.toml"))

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        for zone in _zones():
            if zone.casefold() == name.casefold():
                return zone
        raise ValueError('must be an IANA time zone, such as "UTC" or "Asia/Taipei"')

    @model_validator(mode="after")
    def _somewhere_to_sign_in(self) -> Self:
        if self.sign_in and not is_private_link(self.console_url or ""):
            raise ValueError(
                "[sign_in] needs a `console_url` at the top of the file, starting with https://"
            )
        return self

    @property
    def path(self) -> Path:
        """The file that the site was loaded from."""
        return self._path

    def resolve(self, path: Path | str) -> Path:
        """Where a path in the site file leads: a relative one starts from the file's folder."""
        return self._path.parent / Path(path).expanduser()


def load_site(path: Path | str) -> Site:
    """Read and check a site file. Raises InputError, with a line for each mistake."""
    return _checked(tomlfile.read(Path(path)), path)


def parse_site(data: bytes, path: Path | str) -> Site:
    """As `load_site`, for the bytes of a file that is, or will be, at `path`."""
    return _checked(tomlfile.parse(data, str(path)), path)


def _checked(content: dict[str, Any], path: Path | str) -> Site:
    if "gas" in content and "point" not in content:
        raise InputError(
            f"{path}: is a method, and a site file is needed here; `fabtir init` writes one"
        )
    site = tomlfile.validate(Site, content, str(path))
    site._path = Path(path).absolute()
    mistakes = [
        *_repeats(site),
        *_broken_links(site),
        *_shared_places(site),
        *_wrong_shares(site),
        *site.alarms.mistakes(_ids(site)),
    ]
    if mistakes:
        raise InputError("\n".join(f"{path}: {mistake}" for mistake in mistakes))
    return site


class _Link(NamedTuple):
    """A key whose value is the id of an entry in the table `target`."""

    key: str
    target: str
    id: str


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
        for id_, count in Counter(ids).items():
            if count > 1:
                yield f"{table}.id = {id_!r}: used {count} times; each must differ"
    sampled = Counter(point for instrument in site.instruments for point in instrument.points)
    for point, count in sampled.items():
        if count > 1:
            yield (
                f"instrument.points: {point!r} is listed more than once, "
                "so its gas would be counted twice"
            )


def _broken_links(site: Site) -> Iterator[str]:
    ids = _ids(site)
    tables: dict[str, Sequence[Table]] = {
        "abatement": site.abatements,
        "tool": site.tools,
        "point": site.points,
        "instrument": site.instruments,
    }
    for table, entries in tables.items():
        for number, entry in enumerate(entries, start=1):
            for link in _links(entry):
                if link.id not in ids[link.target]:
                    yield (
                        f"{table}[{number}].{link.key} = {link.id!r}: "
                        f"no [[{link.target}]] has that id; {one_of(link.id, ids[link.target])}"
                    )
    for id_ in site.quality.instrument:
        if id_ not in ids["instrument"]:
            allowed = one_of(id_, ids["instrument"])
            yield f"quality.instrument.{id_}: no [[instrument]] has that id; {allowed}"


def _links(entry: Table) -> Iterator[_Link]:
    for key in ("tool", "abatement", "stack", "method"):
        id_ = getattr(entry, key, None)
        if id_ is not None:
            yield _Link(key, target=key, id=id_)
    for point in getattr(entry, "points", ()):
        yield _Link("points", target="point", id=point)


def _shared_places(site: Site) -> Iterator[str]:
    first_at: dict[tuple[str | None, ...], str] = {}
    for number, point in enumerate(site.points, start=1):
        place = (point.tool, point.abatement, point.side, point.stack)
        first = first_at.setdefault(place, point.id)
        if first != point.id:
            yield (
                f"point[{number}].id = {point.id!r}: at the same place as {first!r}, "
                "so its gas would count twice; give each duct its own tool, abatement unit or stack"
            )


def _wrong_shares(site: Site) -> Iterator[str]:
    stack_of = {unit.id: unit.stack for unit in site.abatements}
    sums: dict[tuple[str, str], float] = {}
    for number, tool in enumerate(site.tools, start=1):
        stack = stack_of.get(tool.abatement) if tool.abatement else tool.stack
        shares = (
            ("outlet_share", tool.outlet_share, "abatement unit", tool.abatement),
            ("stack_share", tool.stack_share, "stack", stack),
        )
        for key, share, kind, owner in shares:
            if share is None:
                continue
            if owner is None:
                yield f"tool[{number}].{key} = {share}: this tool's exhaust reaches no {kind}"
            else:
                sums[key, owner] = sums.get((key, owner), 0) + share
    for (key, owner), total in sums.items():
        if total > MAX_SUM_OF_SHARES:
            yield f"tool.{key}: the shares of {owner!r} add up to {total:.6g}, which is more than 1"
