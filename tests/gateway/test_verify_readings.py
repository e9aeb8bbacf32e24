"""`verify` holds a reading to its scan, however large or doubtful the reading is."""

import pytest

import fabtir
from fabtir.analysis.pipeline import SOFTWARE_VERSION, analyze_scan
from fabtir.bundle import format as bundles
from fabtir.bundle.verify import verify
from fabtir.messages.scans import Scan
from fabtir.site.accounting import Accounting
from fabtir_gateway.storage.overlay import Overlay
from fabtir_gateway.storage.readings import to_reading
from fabtir_gateway.storage.rows import to_row
from tests.gateway.support import at

METHOD = """
name = "m"
instrument = { max_opd_cm = 1.0, apodization = "norton-beer-medium" }
cell = { path_m = 10, temperature_k = 298, pressure_kpa = 101.3 }
analysis = { regions = [[850, 1420]] }
gas = [{ name = "CF4" }]
"""


@pytest.fixture(scope="module")
def analyzer(tmp_path_factory):
    path = tmp_path_factory.mktemp("method") / "method.toml"
    path.write_text(METHOD)
    return fabtir.Analyzer(fabtir.load_method(path))


def problems_with(analyzer, true_ppm, change, path):
    """Verify a bundle of one scan, whose reading has been through `change`."""
    spectrum = analyzer.synthesize({"CF4": true_ppm}, noise_rms=1e-3)
    place = {"scan_id": "s", "instrument": "ftir", "point": "roof", "method": "m"}
    scan = Scan.of(spectrum, start=at(0), end=at(1), **place)
    analysed, _ = analyze_scan(analyzer, scan, None)
    reading = to_reading(to_row(analysed, Accounting(), at(1)), Overlay(), gases=None)
    change(reading)

    entry = bundles.BundleEntry(reading=reading, flow_mol_per_s=None, spans={})
    method = analyzer.method
    writer = bundles.Writer()
    data = writer.add(bundles.method_member(method.version), method.to_bytes())
    data += writer.add(bundles.scan_member("ftir", "s"), scan.encode())
    data += writer.add(f"{bundles.READINGS}000001.jsonl", entry.model_dump_json().encode())
    times = {"start": at(0), "end": at(1), "created_at": at(1)}
    manifest = bundles.BundleManifest(
        site="fab", points=[], software_version=SOFTWARE_VERSION, masses=[], **times
    )
    path.write_bytes(data + writer.finish(manifest)[0])
    with bundles.open_bundle(path) as bundle:
        return verify(bundle).problems


@pytest.mark.parametrize("true_ppm", [3000, 40_000])
@pytest.mark.parametrize("share_left", [0, 0.999])
def test_a_saturated_reading_cannot_be_lowered(analyzer, tmp_path, true_ppm, share_left):
    def lower(reading):
        value = reading.gases["CF4"]
        assert value.flags == ["saturated"]
        value.raw_ppm *= share_left
        value.ppm = value.raw_ppm

    (problem,) = problems_with(analyzer, true_ppm, lower, tmp_path / "bundle.zip")
    assert "and its scan gives" in problem


@pytest.mark.parametrize(
    ("change", "complaints"),
    [
        (lambda reading: None, []),
        (lambda reading: reading.gases["CF4"].flags.clear(), ["the flags of CF4"]),
        (lambda reading: reading.scan_flags.append("clipped"), ["its scan_flags"]),
        (lambda reading: setattr(reading.gases["CF4"], "model_sigma_ppm", 50), ["the model's"]),
    ],
)
def test_flags_and_the_models_error_are_held_to_the_scan(analyzer, tmp_path, change, complaints):
    problems = problems_with(analyzer, 3000, change, tmp_path / "bundle.zip")

    for complaint, problem in zip(complaints, problems, strict=True):
        assert complaint in problem
