"""A long results table, from its file to the database, beside an instrument that is live.

Run from the project's root:
    python -m benchmarks.tables [--rows 20000 200000]
Each size gets a new embedded stack. The table has six gases and a row a second.
"""

import argparse
import asyncio
import random
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks import backlog

HEADER = "Time (UTC),CF4 (ppm),C2F6 (ppm),SF6 (ppm),NF3 (ppm),CHF3 (ppm),H2O (ppm)\n"
STAGES = ("acquirer", "nats", "gateway", "postgres")
DRIVER = 'kind = "results", path = "{name}.csv", poll_s = 0.1, interval_s = 1'


def row(at):
    values = ",".join(f"{random.uniform(1, 900):.3f}" for _ in range(6))
    return f"{at:%Y-%m-%d %H:%M:%S},{values}\n"


def write_inputs(folder, rows):
    backlog.write_site(folder, DRIVER.format(name="long"), DRIVER.format(name="live"))
    first = datetime.now(UTC) - timedelta(days=1, seconds=rows)
    with (folder / "ready").open("w") as table:
        table.write(HEADER)
        table.writelines(row(first + timedelta(seconds=second)) for second in range(rows))


async def write_live(path):
    with path.open("w", buffering=1) as table:
        table.write(HEADER)
        while True:
            await asyncio.sleep(1.01 - time.time() % 1)
            table.write(row(datetime.now(UTC)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[20_000, 200_000])
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory(prefix="fabtir-tables-") as scratch:
            folder = Path(scratch)
            write_inputs(folder, rows)
            live = write_live(folder / "live.csv")
            asyncio.run(backlog.run(folder, live, "long.csv", rows, 1, STAGES))


if __name__ == "__main__":
    main()
