"""The analysis's revision: part of a method's version, and kept by whatever stores one."""

import pytest

import fabtir
from fabtir.methods import MethodDefinition, revisions
from fabtir.methods.amend import write_amended

METHOD = """
name = "etch"
[analysis]
regions = [[850, 1420]]
{keys}
[[gas]]
name = "CF4"
"""


@pytest.fixture
def load(tmp_path):
    def load(keys="", text=METHOD):
        path = tmp_path / "method.toml"
        path.write_text(text.format(keys=keys))
        return fabtir.load_method(path)

    return load


@pytest.fixture
def upgrade(monkeypatch):
    """Call it to become a later release, whose new revision has another default."""

    def upgrade():
        revision = revisions.newest() + 1
        monkeypatch.setitem(revisions.CHANGED_DEFAULTS, revision, {"model_tolerance": 0.123})
        return revision

    return upgrade


def test_a_file_that_names_no_revision_gets_the_newest_and_so_another_version(load, upgrade):
    before = load()
    newest = upgrade()
    after = load()
    assert (before.revision, after.revision) == (newest - 1, newest)
    assert after.definition.analysis.model_tolerance == 0.123
    assert after.version != before.version
    assert after.version == load(f"revision = {newest}").version


def test_a_file_with_no_analysis_table_gets_the_newest_too(load, upgrade):
    newest = upgrade()
    method = load(text='name = "m"\n[[gas]]\nname = "CF4"')
    assert (method.revision, method.definition.analysis.model_tolerance) == (newest, 0.123)


def test_the_revision_alone_changes_the_version(load, monkeypatch):
    monkeypatch.setitem(revisions.CHANGED_DEFAULTS, 2, {})
    assert load("revision = 1").version != load("revision = 2").version


def test_what_was_stored_keeps_its_revision_its_defaults_and_its_version(load, upgrade):
    method = load("revision = 1")
    archive = method.to_bytes()
    text = method.to_toml()
    settings = method.definition.stored()
    upgrade()
    for again in (fabtir.Method.from_bytes(archive), load(text=text)):
        assert (again.revision, again.version) == (1, method.version)
        assert again.definition.analysis.model_tolerance == 0.01
    assert MethodDefinition.from_stored(settings, "a test") == method.definition


def test_the_first_revision_is_stored_as_before_there_were_any(load):
    assert load("revision = 1").definition.stored() == {
        "name": "etch",
        "analysis": {"regions": [[850, 1420]]},
        "gas": [{"name": "CF4"}],
    }


def test_a_value_that_is_set_back_to_an_older_default_is_kept(load, upgrade):
    upgrade()
    method = load("model_tolerance = 0.01")
    assert method.version != load().version
    for again in (fabtir.Method.from_bytes(method.to_bytes()), load(text=method.to_toml())):
        assert again.definition.analysis.model_tolerance == 0.01
        assert again.version == method.version


def test_a_later_releases_revision_is_refused(load, upgrade, monkeypatch):
    newest = upgrade()
    archive = load().to_bytes()
    monkeypatch.undo()
    with pytest.raises(fabtir.InputError, match=f"analysis.revision = {newest}: .*upgrade fabtir"):
        fabtir.Method.from_bytes(archive)
    with pytest.raises(fabtir.InputError, match=r"method\.toml: .*upgrade fabtir"):
        load(f"revision = {newest}")


@pytest.mark.parametrize("value", ["0", "1.5", "true", '"newest"'])
def test_a_revision_is_a_whole_number_from_one(load, value):
    with pytest.raises(fabtir.InputError, match=r"analysis\.revision"):
        load(f"revision = {value}")


@pytest.mark.parametrize("keys", ["", "revision = 1"])
def test_an_amended_copy_names_a_revision_only_if_the_original_does(tmp_path, upgrade, keys):
    source = tmp_path / "method.toml"
    source.write_text(f'name = "m"\ngas = [{{name = "CF4"}}]\n[analysis]\n{keys}\n')
    write_amended(source, tmp_path / "copy.toml", {"SF6": []})
    newest = upgrade()
    copy = fabtir.load_method(tmp_path / "copy.toml")
    assert copy.gases == ("CF4", "SF6")
    assert copy.revision == (1 if keys else newest)
