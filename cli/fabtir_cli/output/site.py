"""What is left to do about a site's files, in the words of `status` and `doctor`."""

from collections.abc import Iterator
from typing import NamedTuple

from fabtir.api import SiteStanding
from fabtir.client import Client
from fabtir.errors import NotFoundError


class Loose(NamedTuple):
    """Something that is not in force as the files have it, and what to do about it."""

    subject: str
    text: str
    fix: str = ""


def standing_of(client: Client) -> SiteStanding | None:
    """`None` if the gateway is of a release that cannot tell."""
    try:
        return client.site_standing()
    except NotFoundError:
        return None


def loose_ends(standing: SiteStanding | None) -> Iterator[Loose]:
    """Edits that are not applied, and running services that do not work by the accepted site."""
    if standing is None:
        return
    apply = "`fabtir site apply` shows the change and takes it"
    if standing.file == "edited":
        yield Loose("site file", "differs from the site that is in force", apply)
    elif standing.file == "unusable":
        text = "has a mistake or cannot be read, so the last good one stays in force"
        yield Loose("site file", text, "`fabtir site apply --dry-run` says what is wrong")
    for method in standing.edited_methods:
        yield Loose(f"method {method}", "has been edited, and the edit is not in force", apply)
    for key in standing.needs_restart:
        yield Loose(key, "cannot change while the site runs", "stop `fabtir up` and start it again")
    for service in standing.services:
        if service.state == "behind":
            yield Loose(service.label, f"has not taken the accepted site: {service.detail}")
