"""Flat facts about a surface, and their file: one sorted `subject | aspect -> JSON` a line."""

import json
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[3]


class Key(NamedTuple):
    subject: str  # the thing described, such as a route or a flag
    aspect: str  # what is said of it, which also chooses the rule of comparison

    def __str__(self) -> str:
        return f"{self.subject} | {self.aspect}"


class Facts(dict[Key, Any]):
    """A surface. Each value is as JSON would give it back."""

    def add(self, subject: str, aspect: str, value: Any) -> None:
        self[Key(subject, aspect)] = json.loads(json.dumps(value))

    def subjects(self) -> set[str]:
        return {key.subject for key in self}


def show(value: Any) -> str:
    return json.dumps(value, sort_keys=True, ensure_ascii=False)


def write(facts: Facts, path: Path) -> None:
    """Save a snapshot. An existing file is an error, since a release's facts never change."""
    with path.open("x", encoding="utf-8", newline="\n") as file:
        for key in sorted(facts):
            file.write(f"{key} -> {show(facts[key])}\n")


def read(path: Path) -> Facts:
    facts = Facts()
    for line in path.read_text(encoding="utf-8").splitlines():
        subject, _, rest = line.partition(" | ")
        aspect, _, value = rest.partition(" -> ")
        facts[Key(subject, aspect)] = json.loads(value)
    return facts
