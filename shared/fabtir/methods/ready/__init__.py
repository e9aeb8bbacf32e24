"""Methods that ship with fabtir, to be copied and adapted."""

from importlib import resources

from fabtir.errors import NotFoundError
from fabtir.text.wording import one_of


def ready_methods() -> list[str]:
    names = (entry.name for entry in resources.files(__package__).iterdir())
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def ready_method(name: str) -> str:
    """The text of the method file."""
    if name not in ready_methods():
        raise NotFoundError(f"there is no ready method {name!r}; {one_of(name, ready_methods())}")
    return resources.files(__package__).joinpath(f"{name}.toml").read_text(encoding="utf-8")
