import pytest

from fabtir.errors import InputError
from fabtir.site import load_site

SITE = """
timezone = "asia/taipei"
method = [{ id = "m", file = "m.toml" }]
tool = [{ id = "etch" }]
point = [{ id = "p", tool = "etch", flow = { slm = 50 } }]
instrument = [{ id = "i", method = "m", points = ["p"], driver = { kind = "simulator" } }]
"""


def test_a_small_site_loads(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    site = load_site(tmp_path / "site.toml")
    assert site.timezone == "Asia/Taipei"
    assert site.resolve(site.methods[0].file) == tmp_path / "m.toml"
    # 22.414 litres of an ideal gas at 0 °C and 1 atm are one mole.
    assert site.points[0].flow.mol_per_s == pytest.approx(50 / 22.414 / 60, rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("slm = 50", "slm = -5", "point[1].flow.slm = -5: must be greater than or equal to 0"),
        ("slm = 50", "slm = nan", "point[1].flow.slm = nan"),
        (
            "slm = 50",
            'slm = 50, basis = "damp"',
            "point[1].flow.basis = 'damp': must be 'wet' or 'dry'",
        ),
        (
            "flow =",
            "flo =",
            "point[1].flo: unknown key; did you mean 'flow'? allowed: id, name, tool",
        ),
        (
            'tool = "etch"',
            'tool = "etc"',
            "point[1].tool = 'etc': no [[tool]] has that id; did you mean 'etch'?",
        ),
        ('tool = "etch",', "", "point[1]: give exactly one of `tool`, `abatement` and `stack`"),
        ('id = "i"', 'id = "a.>"', "instrument[1].id = 'a.>': must be 1 to 64 letters"),
        ('["p"]', '["p", "p"]', "'p' is listed more than once"),
        ('method = "m", ', "", "instrument[1].method is required"),
        ("asia/taipei", "Mars/Olympus", "timezone = 'Mars/Olympus': must be an IANA time zone"),
        ('{ id = "etch" }', '{ id = "etch" }, { id = "etch" }', "tool.id = 'etch': used 2 times"),
        ("point = [", 'point = [{ id = "q", tool = "etch" }, ', "at the same place as 'q'"),
    ],
)
def test_a_mistake_gives_the_file_the_key_the_value_and_what_is_allowed(
    tmp_path, old, new, expected
):
    path = tmp_path / "site.toml"
    path.write_text(SITE.replace(old, new))
    with pytest.raises(InputError) as refusal:
        load_site(path)
    assert str(refusal.value).startswith(f"{path}: ")
    assert expected in str(refusal.value)
