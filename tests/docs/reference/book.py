"""All the pages of docs/reference/."""

from tests.compatibility.surface.environment import only_variables
from tests.docs.reference import commands, flags, keys, routes, settings
from tests.docs.reference.markdown import UNDESCRIBED

ADVICE = (
    "Describe these where they are defined, with `Field(description=...)`, `help=` or a docstring "
    "(a variable that is no setting: in tests/docs/reference/settings.py), and run `make docs`:"
)


def render() -> dict[str, str]:
    """Each page's text, by the name of its file."""
    with only_variables():  # some flags take their default from one
        return {
            "commands.md": commands.page(),
            **keys.pages(),
            "settings.md": settings.page(),
            "flags.md": flags.page(),
            "routes.md": routes.page(),
        }


def undescribed(pages: dict[str, str]) -> list[str]:
    """Each row that has no description, with its page and heading."""
    found = []
    for name, text in pages.items():
        heading = ""
        for line in text.splitlines():
            if line.startswith("#"):
                heading = line.lstrip("# ")
            elif UNDESCRIBED in line:
                found.append(f"{name}, {heading}: {line}")
    return found
