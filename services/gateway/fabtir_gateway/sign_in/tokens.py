"""Checks an ID token, as in OpenID Connect Core 3.1.3.7, and reads the person from its claims."""

from typing import Any, NamedTuple

from authlib.oidc.core import CodeIDToken
from joserfc import jwt
from joserfc.errors import ClaimError, ExpiredTokenError, JoseError
from joserfc.jwk import KeySet
from joserfc.jws import JWSRegistry

from fabtir.errors import InputError

# Public-key signatures alone: with `none` or a shared key, others could make a token too.
_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_LEEWAY_S = 60  # between the provider's clock and ours
_MAX_NAME = 100  # as a key's name, so that it fits wherever an author is kept


class Person(NamedTuple):
    """Someone whom the provider vouches for. `subject` is its lasting id for them."""

    name: str
    subject: str
    groups: list[str]


def verify(
    answer: dict[str, Any], keys: Any, issuer: str, client_id: str, nonce: str
) -> dict[str, Any]:
    """The claims of the ID token in a provider's answer. Raises `InputError` if it fails."""
    registry = JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
    required = {
        "iss": {"essential": True, "value": issuer},
        "aud": {"essential": True, "value": client_id},
        "sub": {"essential": True},
    }
    ours = {"nonce": nonce, "client_id": client_id, "access_token": answer.get("access_token")}
    try:
        token = jwt.decode(answer["id_token"], KeySet.import_key_set(keys), registry=registry)
        CodeIDToken(token.claims, token.header, required, ours).validate(leeway=_LEEWAY_S)
    except ExpiredTokenError:
        raise InputError("the provider's token has expired; check the gateway's clock") from None
    except ClaimError as error:
        raise InputError(f"the provider's token has a wrong `{error.claim}`, or none") from None
    except (JoseError, KeyError, TypeError, ValueError):
        raise InputError("there is no token that one of the provider's keys has signed") from None
    return token.claims


def groups_in(claims: dict[str, Any], claim: str) -> list[str] | None:
    """The groups, or `None` without that claim. Dots may lead into it: `realm_access.roles`."""
    found: Any = claims
    for part in [claim] if claim in claims else claim.split("."):
        found = found.get(part) if isinstance(found, dict) else None
    if isinstance(found, str):
        found = [found]
    if not isinstance(found, list):
        return None
    return [group for group in found if isinstance(group, str) and group.isprintable()]


def person_in(claims: dict[str, Any], groups_claim: str) -> Person:
    """Their name is `Full Name (account)`, since full names repeat, and people can edit theirs."""
    subject = _plain(str(claims["sub"]))
    email = None if claims.get("email_verified") in (False, "false") else claims.get("email")
    account = (_plain(email) or _plain(claims.get("preferred_username")) or subject)[:_MAX_NAME]
    room = max(_MAX_NAME - len(f" ({account})"), 0)
    full_name = _plain(claims.get("name"))[:room]
    name = f"{full_name} ({account})" if full_name else account
    return Person(name, subject[:_MAX_NAME], groups_in(claims, groups_claim) or [])


def _plain(claim: object) -> str:
    if not isinstance(claim, str):
        return ""
    return "".join(letter if letter.isprintable() else " " for letter in claim).strip()
