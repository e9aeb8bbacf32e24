"""What `fabtir status` says of a backlog."""

from datetime import UTC, datetime

import pytest

from fabtir.api import InstrumentInfo
from fabtir.messages.instrument import Heartbeat
from fabtir_cli.commands import status

NOW = datetime(2026, 3, 2, tzinfo=UTC)


@pytest.mark.parametrize(
    ("files", "size_bytes", "remark"),
    [
        (18_800, 41_234_567, "catching up: 1,200 read, 41.2 MB in 18,800 files to go"),
        (1, 90_000_000, "catching up: 1,200 read, 90 MB in 1 file to go"),
        (1, 2_000, ""),
    ],
    ids=["a folder", "a table", "live"],
)
def test_a_backlog_shows_how_much_is_left(files, size_bytes, remark):
    heartbeat = Heartbeat(
        instrument="ftir",
        at=NOW,
        boot_id="boot",
        state="sampling",
        scans_acquired=1200,
        unread_files=files,
        unread_bytes=size_bytes,
    )
    instrument = InstrumentInfo(
        id="ftir",
        name="ftir",
        method="exhaust",
        points=["stack"],
        simulated=False,
        online=True,
        heard_at=NOW,
        heartbeat=heartbeat,
        validity="valid",
        validity_reason=None,
    )
    assert status._instrument_row(instrument, NOW)[-1] == remark
