"""The page of commands, from their parsers.

argparse's own help is not used, since it varies with the terminal and with Python's version.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fabtir_cli.main import COMMANDS, build_parser
from tests.docs.reference.markdown import code, document, link, sentence, table

_HEADER = ("Argument", "Meaning")
_LEAST_SHARERS = 3  # a group of flags that so many commands have is listed once


class _Group(NamedTuple):
    """Flags that the help lists under a title of their own."""

    title: str
    rows: tuple[tuple[str, str], ...]


class _Command(NamedTuple):
    parser: argparse.ArgumentParser
    summary: str | None


def page() -> str:
    commands = [command for name in COMMANDS for command in _family(name)]
    uses = Counter(group for command in commands for group, _ in _groups(command.parser))
    shared: dict[str, _Group] = {}
    for group, count in uses.most_common():
        if count >= _LEAST_SHARERS:
            shared.setdefault(group.title, group)

    remarks = {group: _usual_remark(group, commands) for group in shared.values()}

    blocks = [
        "`--help` after any command prints the same. An error goes to stderr, and the status is "
        "then not 0.",
        table(
            ("Command", "Does"),
            ((link(name, f"fabtir {name}"), sentence(text)) for name, text in COMMANDS.items()),
        ),
    ]
    for command in commands:
        blocks += _section(command, remarks)
    blocks.append("## Flags that commands share")
    for group, remark in remarks.items():
        blocks += [f"### {_heading(group)}", remark, table(_HEADER, group.rows)]
    return document("Commands", *blocks)


def _usual_remark(group: _Group, commands: list[_Command]) -> str:
    remarks = Counter(
        remark for command in commands for own, remark in _groups(command.parser) if own == group
    )
    return remarks.most_common(1)[0][0]


def _family(name: str) -> Iterator[_Command]:
    """A command and its subcommands."""
    parsers = {child.parser.prog: child.parser for child in _children(build_parser(name))}
    parser = parsers[f"fabtir {name}"]
    yield _Command(parser, COMMANDS[name])
    yield from _children(parser)


def _children(parser: argparse.ArgumentParser) -> Iterator[_Command]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            summaries = {choice.dest: choice.help for choice in action._choices_actions}
            for name, child in action.choices.items():
                yield _Command(child, child.description or summaries.get(name))


def _section(command: _Command, shared: dict[_Group, str]) -> list[str]:
    """`shared` has the groups that are listed at the end, each with what is said of it there."""
    parser = command.parser
    opening = [sentence(text) for text in (command.summary, parser.epilog) if text]
    actions = [*parser._positionals._group_actions, *parser._optionals._group_actions]
    rows = list(_rows(parser, actions))
    tables = []
    links = []
    for group, remark in _groups(parser):
        if group in shared:
            own_remark = "" if remark == shared[group] else f" {remark}"
            links.append(f"Also {link(_heading(group).lower(), _heading(group))}.{own_remark}")
        else:
            tables += [f"*{sentence(group.title)}* {remark}".strip(), table(_HEADER, group.rows)]
    for exclusive in parser._mutually_exclusive_groups:
        names = code(_name(action) for action in exclusive._group_actions)
        opening.append(f"Give {'exactly' if exclusive.required else 'at most'} one of {names}.")
    level = "#" * len(parser.prog.split())
    return [
        f"{level} {parser.prog}",
        " ".join(opening) or sentence(None),
        table(_HEADER, rows),
        *tables,
        "\n".join(links),
    ]


def _heading(group: _Group) -> str:
    return f"Flags: {group.title}"


def _groups(parser: argparse.ArgumentParser) -> Iterator[tuple[_Group, str]]:
    for group in parser._action_groups:
        rows = tuple(_rows(parser, group._group_actions))
        if rows and group not in (parser._positionals, parser._optionals):
            yield (
                _Group(group.title or "", rows),
                sentence(group.description) if group.description else "",
            )


def _rows(
    parser: argparse.ArgumentParser, actions: list[argparse.Action]
) -> Iterator[tuple[str, str]]:
    for action in actions:
        is_argument = not isinstance(action, argparse._HelpAction | argparse._SubParsersAction)
        if is_argument and action.help != argparse.SUPPRESS:
            yield f"`{_usage(action)}`", _meaning(parser, action)


def _name(action: argparse.Action) -> str:
    return action.option_strings[-1] if action.option_strings else _placeholder(action)


def _placeholder(action: argparse.Action) -> str:
    if isinstance(action.metavar, tuple):
        return " ".join(action.metavar)
    return action.metavar or action.dest.upper()


def _usage(action: argparse.Action) -> str:
    """Such as `-o, --output FILE` or `[GAS]`."""
    value = _placeholder(action)
    if action.choices:
        value = action.dest.upper()
    elif action.nargs == 0:
        value = ""
    elif isinstance(action.nargs, int) and not isinstance(action.metavar, tuple):
        value = " ".join([value] * action.nargs)
    if action.nargs in ("+", "*"):
        value += "..."
    if action.nargs in ("?", "*"):
        value = f"[{value}]"
    return f"{', '.join(action.option_strings)} {value}".strip()


def _meaning(parser: argparse.ArgumentParser, action: argparse.Action) -> str:
    default = action.default.as_posix() if isinstance(action.default, Path) else action.default
    text = (action.help or "") % {**vars(action), "default": default, "prog": parser.prog}
    parts = [sentence(text)]
    if action.choices:
        parts.append(f"One of {code(action.choices)}.")
    if action.option_strings and action.required:
        parts.append("Required.")
    elif default and action.nargs != 0 and "default" not in text:
        parts.append(f"Default: `{default}`.")
    return " ".join(parts)
