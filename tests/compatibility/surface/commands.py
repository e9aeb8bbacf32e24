"""The command line's parser tree: commands, flags and positional arguments."""

import argparse

from fabtir_cli.main import build_parser
from tests.compatibility.surface.environment import only_variables
from tests.compatibility.surface.facts import Facts
from tests.compatibility.surface.values import plain

_TYPES = {int: "integer", float: "number"}
_ARITIES = {None: (1, 1), "?": (0, 1), "*": (0, None), "+": (1, None)}  # least and most values


def collect() -> Facts:
    facts = Facts()
    with only_variables():
        root = build_parser("")
        _own_arguments(facts, "fabtir", root)
        for name in _subcommands(root):
            # A parser knows only the arguments of the command that it was built for.
            parser = _subcommands(build_parser(name))[name]
            describe_parser(facts, f"fabtir {name}", parser)
    return facts


def describe_parser(facts: Facts, command: str, parser: argparse.ArgumentParser) -> None:
    _own_arguments(facts, command, parser)
    for name, child in _subcommands(parser).items():
        describe_parser(facts, f"{command} {name}", child)


def _subcommands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            return action.choices
    return {}


def _own_arguments(facts: Facts, command: str, parser: argparse.ArgumentParser) -> None:
    facts.add(command, "exists", True)
    required = []
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._HelpAction):
            continue
        if isinstance(action, argparse._SubParsersAction):
            required += ["a subcommand"] if action.required else []
            continue
        for name in _names(action):
            _argument(facts, f"{command} {name}", action)
        if action in positionals:
            facts.add(f"{command} <{action.dest}>", "position", positionals.index(action))
        if action.required and action.nargs != "*":
            required.append(_first_known_name(action))

    for group in parser._mutually_exclusive_groups:
        _exclusions(facts, command, group._group_actions)
        required += ["one of a group"] if group.required else []
    if required:
        facts.add(command, "requires", sorted(required))


def _names(action: argparse.Action) -> list[str]:
    return list(action.option_strings) or [f"<{action.dest}>"]


def _first_known_name(action: argparse.Action) -> str:
    """Pick the first long name, which an alias that is added later does not displace."""
    names = _names(action)
    return next((name for name in names if name.startswith("--")), names[0])


def _argument(facts: Facts, subject: str, action: argparse.Action) -> None:
    least, most = _ARITIES.get(action.nargs, (action.nargs, action.nargs))
    facts.add(subject, "min size", least)
    if most is not None:
        facts.add(subject, "max size", most)
    facts.add(subject, "accepts", [_TYPES.get(action.type, "any")] if most != 0 else [])

    if action.choices is not None:
        facts.add(subject, "choices", sorted(action.choices))
    if action.type in (str.lower, str.upper):
        facts.add(subject, "ignores case", True)
    if isinstance(action, argparse._AppendAction):
        facts.add(subject, "repeats", True)
    if action.const is not None:
        facts.add(subject, "alone means", plain(action.const))
    if not action.required and action.default is not argparse.SUPPRESS:
        facts.add(subject, "default", plain(action.default))


def _exclusions(facts: Facts, command: str, actions: list[argparse.Action]) -> None:
    for action in actions:
        others = [other for other in actions if other is not action]
        excluded = sorted(f"{command} {name}" for other in others for name in _names(other))
        for name in _names(action):
            facts.add(f"{command} {name}", "excludes", excluded)
