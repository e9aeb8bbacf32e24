"""Site and method files as people type and save them."""

import tomllib
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.methods import load_method
from fabtir.site import load_site
from tests.formats.samples import jcamp

METHOD = """name = "Étage Two"
[instrument]
apodization = "happ-genzel"
[cell]
path_m = 9.8
[analysis]
regions = [[850.5, 1300]]
[[gas]]
name = "CF4"
[[gas]]
name = "SF6"
"""
SITE = """name = "Fab"
[[method]]
id = "Main"
file = "methods/new.toml"
[[stack]]
id = "North"
[[point]]
id = "Top"
stack = "North"
flow = { slm = 100 }
[[instrument]]
id = "FTIR"
method = "Main"
points = ["Top"]
[instrument.driver]
kind = "simulator"
[quality.span]
apply = false
"""


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "file.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


MIXED_CASE_KEYS = METHOD.replace("path_m", "PATH_M").replace("[cell", "[Cell")
SAME = {
    "BOM": METHOD.encode("utf-8-sig"),
    "UTF-16": METHOD.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": METHOD.encode("cp1252"),
    "foreign comment": "# 排気\n".encode("cp932") + METHOD.encode(),
    "letter case": MIXED_CASE_KEYS.replace("happ-genzel", "Happ Genzel"),
    "tables in two cases": METHOD.replace("[[gas", "[[Gas", 1),
    "curly quotes": METHOD.replace('= "', "= “").replace('"\n', "”\n"),
    "curly quotes in cp1252": METHOD.replace('= "', "= ‘").replace('"\n', "’\n").encode("cp1252"),
    "no-break spaces": METHOD.replace(" = ", "\u00a0=\u202f").replace(" Two", "\u00a0Two"),
    "separate accents": METHOD.replace("É", "E\u0301"),
    "code fence": f"```toml\n{METHOD}```\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_same_method(save, content):
    assert load_method(save(content)).version == load_method(save(METHOD)).version


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("[instrument.driver]\nkind", "[INSTRUMENT.Driver]\nKind"),
        ('"simulator"', '"Simulator"'),
        ("apply = false", "Apply = FALSE"),
        ("methods/new", "methods\\new"),
        ("methods/new", "methods\\\\new"),
    ],
)
def test_same_site_with_ids_as_typed(save, clean, typed):
    site = load_site(save(SITE.replace(clean, typed)))
    assert site == load_site(save(SITE))
    assert (site.instruments[0].id, site.methods[0].file) == ("FTIR", Path("methods/new.toml"))


def test_reference_path_with_backslashes(save, tmp_path):
    (tmp_path / "refs").mkdir()
    labels = {
        "YUNITS": "(micromol/mol)-1m-1 (base 10)",
        "TEMPERATURE": "23 C",
        "PRESSURE": "101.3 kPa",
    }
    (tmp_path / "refs" / "new.jdx").write_bytes(
        jcamp("1000" + " 0.001" * 64, 64, 1000, 1063, **labels)
    )
    assert load_method(save(METHOD + 'references = ["refs\\new.jdx"]')).modelled_gases == ("CF4",)


@pytest.mark.parametrize(
    "path", ["C:\\temp\\new", "C:\\Users\\data\\", "..\\runs", "my scans\\Today"]
)
def test_backslashes_in_a_path_are_never_escapes(path):
    def parsed(text):
        return tomlfile.parse(text.replace("PATH", path).encode(), "f")

    assert parsed('data_dir = "PATH"\nb = "x"') == {"data_dir": path, "b": "x"}
    assert parsed('references = [\n"a", # b\n"PATH"\n]') == {"references": ["a", path]}
    assert parsed('[driver]\nown = "PATH"') == {"driver": {"own": path}}
    assert parsed('driver = { own = "PATH" }') == {"driver": {"own": path}}


def test_text_that_ends_like_a_file_name_keeps_its_escapes(save):
    line = 'description = "Etch tools.\\nSee SOP-12.pdf"\n'
    for typed in (METHOD, METHOD.replace('"CF4"', "“CF4”")):
        method = load_method(save(line + typed))
        assert method.definition.description == "Etch tools.\nSee SOP-12.pdf"
        assert load_method(save(method.to_toml())).version == method.version


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (METHOD.replace("9.8", "9,8"), r"line 5.*'path_m = 9,8'.*decimal point"),
        (METHOD.replace("9.8", '"9,8"'), r"cell.path_m = '9,8'.*decimal point"),
        (METHOD.replace("850.5", "850,5"), r"regions\[1\].*decimal point"),
        (METHOD.replace("9.8", "9.8 m"), "number alone"),
        (METHOD.replace("9.8", "true"), "cell.path_m = 'true'"),
        (METHOD.replace('"CF4"', "CF4"), "double quotes"),
        (METHOD.replace("9.8", "9.8\nPath_M = 1"), "cell.path_m is given twice"),
        (METHOD.replace("Étage", "Этаж").encode("cp1251"), "line 1.*save the file as UTF-8"),
        (METHOD.replace("Étage", "排気").encode("cp932"), "line 1.*save the file as UTF-8"),
    ],
    ids=range(9),
)
def test_mistakes_say_the_fix(save, content, message):
    with pytest.raises(InputError, match=f"file.toml: .*{message}"):
        load_method(save(content))


def test_windows_drive_on_another_system(save):
    with pytest.raises(InputError, match=r"method\[1\].file.*Windows drive"):
        load_site(save(SITE.replace("methods/", "C:\\methods\\")))


def test_declared_code_page():
    assert tomlfile.parse('# coding: cp932\nname = "表示"'.encode("cp932"), "f") == {"name": "表示"}


PIECES = [*"aT \u00a0“”‘'\"#\\[]=,é\n\t\b.", "C:", "..", ".pdf", "TRUE"]
TEXT = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)


@given(
    st.dictionaries(
        TEXT, TEXT | st.booleans() | st.lists(TEXT, max_size=3) | st.floats(allow_nan=False)
    )
)
def test_valid_toml_keeps_its_meaning(content):
    text = tomli_w.dumps({"file": "a", "table": {"path": "b\\n"} | content, "\t": content})
    assert tomlfile.parse(text.encode(), "f") == tomllib.loads(text)
