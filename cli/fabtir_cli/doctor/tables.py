"""How each instrument's results table is read, column by column."""

from collections.abc import Iterator
from pathlib import Path

from fabtir.config import tomlfile
from fabtir.errors import InputError, UnavailableError
from fabtir.formats.results import read_results
from fabtir.formats.results_survey import survey
from fabtir.site import Site
from fabtir.text.wording import excerpt
from fabtir_acquirer.drivers.files import folder_and_pattern, listing
from fabtir_acquirer.drivers.results import ResultsOptions
from fabtir_cli.doctor import Diagnosis

_MOST_PROBLEMS = 5  # of a table's first rows; more of them are seldom of another kind


def results_tables(site: Site) -> Iterator[Diagnosis]:
    """Check the newest table of each instrument that follows any. The site has been checked."""
    for instrument in site.instruments:
        given = dict(instrument.driver)
        if given.pop("kind") != "results":
            continue
        options = tomlfile.validate(ResultsOptions, given, str(site.path))
        wanted = site.resolve(options.path)
        path = _newest(wanted)
        if path is None:
            text = f"there is no table {wanted} on this machine"
            fix = "correct driver.path, unless it is yet to be written or its acquirer is elsewhere"
            yield Diagnosis("warning", instrument.id, text, fix)
            continue
        try:
            yield from _table(instrument.id, path, options, site.timezone)
        except InputError as error:
            yield Diagnosis("problem", instrument.id, str(error))


def _newest(wanted: Path) -> Path | None:
    folder, pattern = folder_and_pattern(wanted)
    try:
        tables = list(listing(folder, pattern))
    except UnavailableError:
        return None
    if not tables:
        return None
    return folder / max(tables, key=lambda table: table.status.st_mtime_ns).name


def _table(subject: str, path: Path, options: ResultsOptions, zone: str) -> Iterator[Diagnosis]:
    """Each column's reading, and then whatever else is wrong with the first rows."""
    yield Diagnosis("ok", subject, f"reads {path}")
    columns = survey(path, options.hints, options, options.basis, zone)
    for column in columns:
        text = f"column {column.number}, {excerpt(column.heading)}: {column.meaning}"
        yield Diagnosis("warning" if column.is_fault else "ok", subject, text)

    batch = read_results(path, hints=options.hints, keys=options, site_zone=zone)
    shown = tuple(column.meaning for column in columns if column.is_fault)
    others = [problem for problem in batch.problems if not problem.message.endswith(shown)]
    for problem in others[:_MOST_PROBLEMS]:
        yield Diagnosis("warning", subject, problem.message)
