"""Writes a campaign's report in each of its forms."""

from dataclasses import replace
from pathlib import Path

from fabtir_cli.campaign import report, tables
from fabtir_cli.campaign.answer import CampaignResult
from fabtir_cli.campaign.inventory import SAMPLE
from fabtir_cli.campaign.plan import REPORT_NAME
from fabtir_gateway.reports.document import ReportDocument, ReportTable, Section
from fabtir_gateway.reports.page import to_html
from fabtir_gateway.reports.sheets import to_csv, to_xlsx

_MAX_SHEET_CELLS = 100_000  # of readings: a workbook is slow to write, and the CSV has them all


def write_report(result: CampaignResult, folder: Path) -> list[Path]:
    """Write every form, over those of an earlier run, and give their paths. The page is first."""
    document = report.document(result)
    readings = [tables.readings(*each) for each in report.places_of(result).items()]
    small = [each for each in readings if len(each.rows) * len(each.columns) <= _MAX_SHEET_CELLS]
    forms = {
        ".html": to_html(_without_sample_files(document)),
        ".xlsx": to_xlsx(_with(document, small)),
        ".csv": to_csv(document),
        ".json": result.model_dump_json().encode(),
    }
    forms |= {f"-{each.id}.csv": to_csv(_with(document, [each]), each.id) for each in readings}
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{REPORT_NAME}{ending}" for ending in forms]
    for path, data in zip(paths, forms.values(), strict=True):
        path.write_bytes(data)
    return paths


def _with(document: ReportDocument, more: list[ReportTable]) -> ReportDocument:
    return replace(document, sections=[*document.sections, Section("Readings", more)])


def _without_sample_files(document: ReportDocument) -> ReportDocument:
    """On the page, hundreds of samples would bury the few files that a reader must see."""
    *sections, records = document.sections
    *parts, files = records.parts
    assert isinstance(files, ReportTable)
    others = replace(
        files,
        title="Files that are no samples",
        columns=files.columns[:-1],
        rows=[row[:-1] for row in files.rows if row[2] != SAMPLE],
        note="The XLSX, CSV and JSON forms list every file, with its SHA-256.",
        if_empty="None.",
    )
    return replace(document, sections=[*sections, replace(records, parts=[*parts, others])])
