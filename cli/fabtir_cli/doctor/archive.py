"""Whether the archive has room for as long a past as the site wants to keep."""

from collections.abc import Iterator

from fabtir.api import ArchiveUse
from fabtir_cli.doctor import Diagnosis


def examine(use: ArchiveUse, free_gb: float | None) -> Iterator[Diagnosis]:
    """Check the compact scans' growth against their limit, and against the disk if it is known."""
    if not use.keep_compact_days:
        text = "it keeps no compact scans, so only the archived share can be reprocessed"
        yield Diagnosis("ok", "archive", text)
        return
    text = f"{use.full_gb:.3g} GB of full scans and {use.compact_gb:.3g} GB of compact ones"
    gb_per_day = use.compact_gb_per_day
    if not gb_per_day:
        yield Diagnosis("ok", "archive", text)
        return
    yield Diagnosis("ok", "archive", f"{text}, which grow by {365 * gb_per_day:.3g} GB a year")

    needed_gb = gb_per_day * use.keep_compact_days
    if needed_gb > use.compact_max_gb:
        text = (
            f"compact_max_gb = {use.compact_max_gb:g} holds {use.compact_max_gb / gb_per_day:.0f} "
            f"days, not {use.keep_compact_days:g}; older samples cannot be reprocessed"
        )
        fix = f"raise archive.compact_max_gb to {needed_gb:.0f}, or lower archive.keep_compact_days"
        yield Diagnosis("warning", "archive", text, fix)
    to_come_gb = min(needed_gb, use.compact_max_gb) - use.compact_gb
    if free_gb is not None and to_come_gb > free_gb:
        text = (
            f"compact scans will take {to_come_gb:.0f} GB more, and alone fill the "
            f"{free_gb:.0f} GB that are free in {free_gb / gb_per_day:.0f} days"
        )
        yield Diagnosis("warning", "disk", text, "add room, or lower archive.compact_max_gb")
