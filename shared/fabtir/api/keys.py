"""API keys, and people's sessions."""

from datetime import datetime

from pydantic import Field

from fabtir.bodies import Answer, Question
from fabtir.site.sign_in import Scope as Scope
from fabtir.text.names import Name


class Caller(Answer):
    """Who is asking. The name goes in the audit log."""

    name: str
    scope: Scope
    key_id: str | None = None
    session_id: str | None = None
    """Set in place of `key_id` for a person who has signed in."""


class Session(Answer):
    """A person's sign-in, until it expires or is ended."""

    id: str
    name: str
    created_at: datetime
    expires_at: datetime


class NewKey(Question):
    """An API key to create: who or what will use it, and what it may do."""

    name: Name = Field(min_length=1, max_length=100, examples=["reporting script"])
    scope: Scope = "read"


class Key(Answer):
    """An API key, without its secret."""

    id: str
    name: str
    scope: Scope
    created_at: datetime
    created_by: str
    revoked_at: datetime | None


class CreatedKey(Key):
    """A new API key, with its secret."""

    key: str
    """Shown this once. Only its hash is stored."""
