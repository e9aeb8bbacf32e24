import io
import json
import zipfile

import pytest

from fabtir.errors import InputError
from fabtir.library import builtin_reference
from fabtir.methods import Method, load_method

METHOD = """
name = "etch"
[analysis]
regions = [[850, 1420]]
[[gas]]
name = "CF4"
[[gas]]
name = "SF6"
references = ["refs/sf6.txt"]
recorded = {unit = "absorbance", concentration_ppm = 10, path_m = 1, \
temperature_k = 296, pressure_kpa = 101}
"""
REFERENCE = "".join(f"{900 + i / 4} {0.1 / (1 + (i - 190) ** 2 / 100):.6f}\n" for i in range(400))


def write(folder, text=METHOD, reference=REFERENCE):
    (folder / "refs").mkdir(parents=True)
    (folder / "refs" / "sf6.txt").write_text(reference)
    (folder / "method.toml").write_text(text)
    return folder / "method.toml"


def test_a_gas_without_references_takes_the_modelled_one(tmp_path):
    method = load_method(write(tmp_path))
    assert (method.name, method.gases, method.modelled_gases) == ("etch", ("CF4", "SF6"), ("CF4",))
    assert method.references["CF4"] == (builtin_reference("CF4"),)


def test_the_version_follows_the_numbers_and_nothing_else(tmp_path):
    version = load_method(write(tmp_path / "a")).version
    same = METHOD.replace("[analysis]", '# why\n[analysis]\nengine = "forward"').replace(
        "refs/", "./refs/"
    )
    assert load_method(write(tmp_path / "b", same)).version == version
    others = {
        load_method(write(tmp_path / "c", METHOD.replace("1420", "1421"))).version,
        load_method(write(tmp_path / "d", METHOD.replace("= 10,", "= 11,"))).version,
        load_method(
            write(tmp_path / "e", reference=REFERENCE.replace("0.100000", "0.100001"))
        ).version,
    }
    assert len(others | {version}) == 4


def test_a_method_survives_its_bundle_and_its_own_toml(tmp_path):
    method = load_method(write(tmp_path / "a"))
    again = Method.from_bytes(method.to_bytes())
    assert (again.version, again.definition, again.references) == (
        method.version,
        method.definition,
        method.references,
    )
    assert again.to_bytes() == method.to_bytes()
    assert load_method(write(tmp_path / "b", method.to_toml())).version == method.version


def repacked(bundle, /, **changes):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(bundle)) as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            new.writestr(
                name, json.dumps(json.loads(data) | changes) if name == "method.json" else data
            )
    return out.getvalue()


def test_a_damaged_or_newer_bundle_is_refused(tmp_path):
    bundle = load_method(write(tmp_path)).to_bytes()
    for data, cause in [
        (bundle[:-40], "damaged"),
        (b"", "not a method bundle"),
        (repacked(bundle, bundle=2), "upgrade fabtir"),
        (repacked(bundle, version="0" * 16), "says it is version"),
    ]:
        with pytest.raises(InputError, match=cause):
            Method.from_bytes(data)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"CF4"', '"Xe2O"', "gas Xe2O"),
        ('"CF4"', '"HF"', "gas HF has no reference data in analysis.regions"),
        ('"CF4"', '"SF6"', "listed twice"),
        ("refs/sf6", "refs/gone", "gas SF6: .*gone.txt: cannot be read"),
        ("regions =", "region =", "did you mean 'regions'"),
        ("[850, 1420]", "[850, 1420], [1400, 1500]", "overlap between 1400 and 1420"),
        ("[analysis]", "[cell]\ntemperature_k = 25\n[analysis]", "cell.temperature_k = 25"),
        ("[analysis]", '[instrument]\napodization = "hann"\n[analysis]', "happ-genzel"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"method.toml: .*{cause}"):
        load_method(write(tmp_path, METHOD.replace(old, new)))
