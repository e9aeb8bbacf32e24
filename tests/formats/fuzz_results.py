"""The target `results` of `fuzz.py`: the reader of results tables, and their seeds."""

import math
import tempfile
from pathlib import Path

SEEDS = [
    b"Line\tDate\tTime\tFreon 14 CF4\tUnit\tCompensation\tResidual\tPressure (mbar)\tStatus\n"
    b"1\t2024-01-31\t14:05:00\t12.5\tppm\tdry\t0.01\t985\tOK\n",
    b"Spectrum\tDate\tTime\tCO (50,500) 191C (1of2)\tCO% (1) 191C\tTemp (C)\tPressure (Atm)\tN2O\n"
    b"N/A\t31.01.2024\t14:05:00,5\t600,0\t0,07\t191\t0,99\tNaN\n",
    b"Title\nTime (UTC+5:30);H2O;SF6_ppbvd;A\n;[%];;\n31/01/2024 2:05 PM;1,5%;<0,05;ND\n",
    b'Time (Asia/Seoul),CF4 ppm,NF3 dry (ppm)\n45322.5,-9999,">1,000.5"\n1706709900,1,2\n',
    b"Time CET,CF4.ppm\n2024-01-31 14:05,1\n",
]


def reader():
    """A function that takes bytes through the reader in two steps, and through the survey."""
    from fabtir.formats import Hints
    from fabtir.formats.results import Position, read_results
    from fabtir.formats.results_keys import TableKeys
    from fabtir.formats.results_survey import survey

    folder = tempfile.TemporaryDirectory()
    keys = TableKeys.model_validate({"columns": {"A": {"gas": "NF3", "unit": "ppb"}}})
    zone = "Europe/Berlin"

    def read(data):
        path = Path(folder.name) / "table"
        path.write_bytes(data[:-5])
        first = read_results(path, keys=keys, site_zone=zone, most_bytes=512)
        position = Position.model_validate_json(first.position.model_dump_json())
        path.write_bytes(data)
        second = read_results(path, position, final=True, keys=keys, site_zone=zone)
        for row in first.rows + second.rows:
            on_one_basis, _ = row.on_one_basis("dry")
            assert all(map(math.isfinite, on_one_basis.ppm.values()))
            assert all(0 < limit_ppm < 1e7 for limit_ppm in row.detection_limit_ppm.values())
        survey(path, Hints(), keys, "wet", zone)

    return read
