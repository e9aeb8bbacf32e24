"""Everything that a release offered is still offered. Adding passes; removing or changing fails."""

import argparse
from dataclasses import field, make_dataclass
from pathlib import Path
from typing import Literal

import pytest
from pydantic import Field, create_model

from tests.compatibility.surface import grafana, python
from tests.compatibility.surface.commands import describe_parser
from tests.compatibility.surface.facts import Facts, read, write
from tests.compatibility.surface.kinds import COLLECTORS
from tests.compatibility.surface.rules import broken
from tests.compatibility.surface.schemas import describe_model

RELEASES = sorted(path for path in Path(__file__).with_name("releases").iterdir() if path.is_dir())


def snapshots(kind):
    """Read each release's facts of one kind. A release may be older than the kind's guard."""
    paths = {release.name: release / "surface" / f"{kind}.txt" for release in RELEASES}
    found = {release: read(path) for release, path in paths.items() if path.exists()}
    assert found, f"no release has a snapshot of {kind}"
    return found


def require_kept(kind, current_for):
    problems = []
    for release, released in snapshots(kind).items():
        problems += [f"{release}: {line}" for line in broken(released, current_for(released))]
    if problems:
        advice = 'Restore these, and leave the snapshots: see "Compatibility", docs/contributing.md'
        pytest.fail("\n".join([advice, *problems]), pytrace=False)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_release_has_snapshots_and_each_has_a_guard(release):
    kinds = {path.stem for path in (release / "surface").iterdir()}
    assert kinds
    assert kinds <= {*COLLECTORS, "grafana"}


@pytest.mark.parametrize("kind", sorted(COLLECTORS.keys() - {"python"}))
def test_the_released_surface_holds(kind):
    current = COLLECTORS[kind]()
    require_kept(kind, lambda released: current)


def test_the_released_python_names_hold():
    require_kept("python", lambda released: python.look_up(python.names_in(released)))


async def test_the_released_views_and_dashboards_hold(database_url):
    current = await grafana.collect(database_url)
    require_kept("grafana", lambda released: current)


def test_a_snapshot_reads_back_and_is_never_overwritten(tmp_path):
    facts = Facts()
    facts.add("GET /a query b", "pattern", "x | y -> z\n")
    facts.add("GET /a", "requires", ("µ", None))
    write(facts, tmp_path / "facts.txt")
    assert read(tmp_path / "facts.txt") == facts
    with pytest.raises(FileExistsError):
        write(Facts(), tmp_path / "facts.txt")


# The rule itself. Each case is a change, and the start of its complaint, or None if it passes.


def check(before, after, complaint):
    problems = broken(before, after)
    if complaint is None:
        assert problems == []
    else:
        assert any(problem.startswith(complaint) for problem in problems), problems


def table(role, **changes):
    fields = {
        "name": (str, ...),
        "count": (int, Field(1, gt=0, le=10)),
        "mode": (Literal["a", "b"], "a"),
    }
    fields = {key: value for key, value in (fields | changes).items() if value}
    facts = Facts()
    describe_model(facts, "t", create_model("Table", **fields), role)
    return facts


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({}, None),
        ({"extra": (int, 0)}, None),
        ({"extra": (create_model("Inner", needed=(int, ...)) | None, None)}, None),
        ({"name": (str, "now optional")}, None),
        ({"name": (str | None, Field(description="reworded"))}, None),
        ({"count": (float, Field(1, ge=0, le=20))}, None),
        ({"count": (int, 1)}, None),
        ({"mode": (Literal["a", "b", "c"], "a")}, None),
        ({"mode": None}, "t.mode | accepts: removed"),
        ({"extra": (int, ...)}, "t | requires: was"),
        ({"mode": (Literal["a", "b"], ...)}, "t | requires: was"),
        ({"name": (int, ...)}, "t.name | accepts: was"),
        ({"name": (str, Field(max_length=5))}, "t.name | max size: newly demands"),
        ({"name": (Literal["x"], ...)}, "t.name | choices: newly demands"),
        ({"count": (int, Field(2, gt=0, le=10))}, "t.count | default: was 1, and is now 2"),
        ({"count": (int, Field(1, gt=0, le=9))}, "t.count | upper bound: was"),
        ({"count": (int, Field(1, gt=0, lt=10))}, "t.count | upper bound: was"),
        ({"count": (int, Field(1, ge=1, le=10))}, "t.count | lower bound: was"),
        ({"mode": (Literal["a"], "a")}, "t.mode | choices: was"),
    ],
)
def test_the_rule_for_what_users_write(changes, complaint):
    check(table("input"), table("input", **changes), complaint)


def test_a_default_list_of_tables_may_gain_a_key_but_not_an_entry():
    def rules(count, **keys):
        rule = create_model("Rule", below=(float, 0.6), **keys)
        return table("input", rules=(tuple[rule, ...], (rule(),) * count))

    check(rules(1), rules(1, note=(str, "")), None)
    check(rules(1), rules(2), "t.rules | default length: was 1, and is now 2")


@pytest.mark.parametrize(
    ("role", "changes", "complaint"),
    [
        ("output", {"extra": (int, ...)}, None),
        ("output", {"mode": (Literal["a", "b", "c"], "a")}, None),
        ("output", {"count": None}, "t.count | type: removed"),
        ("output", {"name": (str | None, ...)}, "t.name | type: was"),
        ("output", {"name": (str, "")}, "t | always has: removed"),
        ("message", {"extra": (int, 0)}, None),
        ("message", {"extra": (int, ...)}, "t | requires: was"),
        ("message", {"name": (str | None, ...)}, "t.name | type: was"),
    ],
)
def test_the_rule_for_what_users_read(role, changes, complaint):
    check(table(role), table(role, **changes), complaint)


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda a, b=1, new=0, *, c=2: None, None),
        (lambda a=0, b=1, c=2, **more: None, None),
        (lambda a, b=1: None, "m:f(c) | passed by: removed"),
        (lambda a, new=0, b=1, *, c=2: None, "m:f(b) | position: was 1, and is now 2"),
        (lambda a, *, b=1, c=2: None, "m:f(b) | passed by: was"),
        (lambda a, b=True, *, c=2: None, "m:f(b) | default: was"),
        (lambda a, b=1, *, c=2, new: None, "m:f | requires: was"),
    ],
)
def test_the_rule_for_signatures(function, complaint):
    before = python.describe({"m:f": lambda a, b=1, *, c=2: None})
    check(before, python.describe({"m:f": function}), complaint)


def test_a_class_may_be_renamed_behind_its_path_but_keeps_its_order_and_bases():
    first = ("a", int)
    second = ("b", list, field(default_factory=list))
    before = python.describe({"m:C": make_dataclass("C", [first, second])})
    renamed = make_dataclass("Other", [first, ("b", list, field(default_factory=list))])
    swapped = make_dataclass("C", [("b", list), first])
    check(before, python.describe({"m:C": renamed}), None)
    check(before, python.describe({"m:C": swapped}), "m:C(a) | position: was")

    before = python.describe({"m:E": type("E", (ValueError,), {})})
    after = python.describe({"m:E": type("E", (Exception,), {})})
    check(before, after, "m:E | subclass of: was")


def command(*arguments, exclusive=()):
    parser = argparse.ArgumentParser()
    group = parser.add_mutually_exclusive_group()
    for name, options in arguments:
        owner = group if name in exclusive else parser
        owner.add_argument(name, **options)
    facts = Facts()
    describe_parser(facts, "c", parser)
    return facts


FILE = ("file", {})
FORMAT = ("--format", {"choices": ["a", "b"]})
FORCE = ("--force", {"action": "store_true"})


@pytest.mark.parametrize(
    ("after", "complaint"),
    [
        (command(FILE, FORMAT, FORCE, ("--new", {}), ("more", {"nargs": "?"})), None),
        (command(FILE, FORCE, ("--format", {"choices": ["a", "b", "c"]})), None),
        (command(FILE, FORMAT, FORCE, ("--new", {}), exclusive=("--new", "--force")), None),
        (command(FILE, FORMAT), "c --force | accepts: removed"),
        (command(FILE, FORMAT, ("--force", {})), "c --force | min size: was"),
        (command(FILE, FORMAT, FORCE, ("--new", {"required": True})), "c | requires: was"),
        (command(("more", {"nargs": "?"}), FILE, FORMAT, FORCE), "c <file> | position: was"),
        (command(FILE, FORMAT, FORCE, exclusive=("--format", "--force")), "c --force | excludes"),
    ],
)
def test_the_rule_for_commands(after, complaint):
    check(command(FILE, FORMAT, FORCE), after, complaint)
