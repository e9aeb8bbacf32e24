"""What holds for every page without running it.

Commands parse, links resolve, TOML loads, and no key is left out.
"""

import argparse
import re
import shlex
import tomllib
import typing
from functools import cache
from importlib import resources

import pytest
import tomli_w
from pydantic import BaseModel

from fabtir.config import tomlfile
from fabtir.methods import MethodDefinition
from fabtir.runtime.settings import Settings
from fabtir.site import Site, load_site
from fabtir_acquirer.driver import Driver
from fabtir_acquirer.drivers import bruker_web, folder, opus_http, replay, results  # noqa: F401
from fabtir_acquirer.service import check_site
from fabtir_cli.campaign.plan import Campaign
from fabtir_cli.main import COMMANDS, build_parser
from tests.docs.pages import (
    DOCS,
    PAGES,
    REFERENCE_PAGES,
    ROOT,
    blocks,
    examples,
    lines,
    spans,
    tokens,
)

ALL_PAGES = [*PAGES, *REFERENCE_PAGES]
every_page = pytest.mark.parametrize(
    "page", ALL_PAGES, ids=lambda page: page.relative_to(ROOT).as_posix().removeprefix("docs/")
)
_SOURCES = ("", ".py", ".yml", ".conf", ".service")
_CALL = re.compile(r"(?:^|bin/|gateway )fabtir ([^<>|&]+)")


def subcommands(parser):
    return next(
        (a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction)), {}
    )


def parsers(parser):
    yield parser
    for child in subcommands(parser).values():
        yield from parsers(child)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_and_a_place_in_the_manual(command):
    for parser in parsers(subcommands(build_parser(command))[command]):
        assert parser.format_help()
        unexplained = [
            action.dest for action in parser._actions if not (action.help or action.choices)
        ]
        assert unexplained == [], parser.prog
    assert any(f"fabtir {command}" in page.read_text(encoding="utf-8") for page in PAGES)


@every_page
def test_every_command_line_parses(page):
    typed = [
        line
        for language, text in blocks(page)
        if language not in ("python", "toml")
        for line in lines(text)
    ]
    for call in (call for line in typed for call in _CALL.findall(line)):
        words = shlex.split(call)
        build_parser(words[0]).parse_args(words)


@every_page
def test_commands_in_the_text_exist(page):
    """These may leave arguments out, so only their subcommands and flags are checked."""
    for words in (span.split()[1:] for span in spans(page) if span.startswith("fabtir ")):
        parser = build_parser(words[0])
        while words and subcommands(parser) and not words[0].startswith("-"):
            parser = subcommands(parser)[words.pop(0)]
        assert (
            set(re.findall(r"--[\w-]+", " ".join(words))) <= parser._option_string_actions.keys()
        ), words

    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    typed = [*spans(page), *(line for text in examples(page, "sh") for line in lines(text))]
    assert {line.split()[1] for line in typed if line.startswith("make ")} <= set(targets)


@cache
def anchors(page):
    """As GitHub makes them."""
    parts = list(tokens(page))
    titles = (parts[i + 1].content for i, token in enumerate(parts) if token.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def links(page):
    targets = (token.attrs.get("href") or token.attrs.get("src") for token in tokens(page))
    return [target.partition("#") for target in targets if target and "://" not in target]


@every_page
def test_every_link_resolves(page):
    for name, _, anchor in links(page):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_leads_to_every_page():
    linked = {ROOT / name for name, _, _ in links(ROOT / "README.md")}
    assert set(DOCS.rglob("*.md")) - linked == set()


def example_site():
    """What `fabtir init` writes, with the further things that the examples name."""
    site = tomllib.loads(
        resources.files("fabtir_cli").joinpath("site_template.toml").read_text(encoding="utf-8")
    )
    site |= {"stack": [{"id": "stack"}], "abatement": [{"id": "burner-1", "stack": "stack"}]}
    site["tool"][0]["abatement"] = "burner-1"
    site["point"].append({"id": "stack", "stack": "stack"})
    site["instrument"][0]["cylinder"] = [{"id": "ethylene", "role": "cts", "ppm": {"C2H4": 100}}]
    return site


def merged(whole, part):
    """`[instrument.x]` in an example belongs to the site's instrument."""
    if isinstance(whole, list) and isinstance(part, dict):
        return [merged(whole[0], part)]
    if isinstance(whole, dict) and isinstance(part, dict):
        return whole | {key: merged(whole.get(key), value) for key, value in part.items()}
    return part


@every_page
def test_every_toml_example_loads(page, tmp_path):
    for text in examples(page, "toml"):
        content = tomllib.loads(text)
        if "project" in content or "interval_min" in content:
            # A driver's pyproject.toml and a stack test: see tests/acquirer and tests/reports.
            continue
        if "exhaust" in content:
            tomlfile.validate(Campaign, content, page.name)
            continue
        if "gas" in content or text.startswith("# add to tool-exhaust.toml"):
            tomlfile.validate(
                MethodDefinition, {"name": "m", "gas": [{"name": "CF4"}]} | content, page.name
            )
            continue
        site = merged(example_site(), content)
        if "modbus" in site["instrument"][0]:
            site["instrument"][0]["driver"] = {"kind": "bruker-web", "host": "127.0.0.1"}
        (tmp_path / "site.toml").write_text(tomli_w.dumps(site), encoding="utf-8")
        check_site(load_site(tmp_path / "site.toml"))


def keys(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield field.alias or name
            yield from keys(field.annotation)
    for argument in typing.get_args(annotation):
        yield from keys(argument)


def documented_words():
    code = [text for page in ALL_PAGES for text in (*spans(page), *examples(page, "toml"))]
    # The audit's keys are documented as the flags of `fabtir library check`.
    return set(re.findall(r"\w+", " ".join(code))) | {
        text[2:].replace("-", "_") for text in code if text[:2] == "--"
    }


def test_every_site_driver_and_method_key_is_documented():
    options = [driver.OPTIONS for driver in descendants(Driver) if hasattr(driver, "OPTIONS")]
    assert len(options) >= 6
    assert {
        key for table in (Site, MethodDefinition, Campaign, *options) for key in keys(table)
    } - documented_words() == set()


def descendants(parent):
    for child in parent.__subclasses__():
        if child.__module__.startswith("fabtir_acquirer."):
            yield child
            yield from descendants(child)


def test_every_variable_is_documented_and_every_documented_one_exists():
    folders = ("shared", "services", "cli", "deploy", "tests", "benchmarks", ".ci")
    files = [
        ROOT / "docker-compose.yml",
        *(path for name in folders for path in (ROOT / name).rglob("*")),
    ]
    sources = (
        path.read_text(encoding="utf-8")
        for path in files
        if path.is_file() and path.suffix in _SOURCES
    )
    used = {name for text in sources for name in re.findall(r"\bFABTIR_[A-Z_]*[A-Z]\b", text)}
    used |= {f"FABTIR_{name.upper()}" for name in Settings.model_fields}
    documented = {word for word in documented_words() if re.fullmatch("FABTIR_.+", word)}
    # Any secret can come from a file, which the manual says once.
    assert {
        name for name in used ^ documented if name.removesuffix("_FILE") not in used & documented
    } == set()
