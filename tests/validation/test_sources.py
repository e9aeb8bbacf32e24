"""The data is what `sources.tsv` tells others to fetch."""

import csv
import hashlib
from pathlib import Path


def test_each_listed_file_has_its_checksum(data):
    with Path(__file__).with_name("sources.tsv").open(encoding="utf-8") as file:
        listed = {row["file"]: row["sha256"] for row in csv.DictReader(file, delimiter="\t")}
    found = {name: hashlib.sha256((data / name).read_bytes()).hexdigest() for name in listed}
    assert listed
    assert found == listed
