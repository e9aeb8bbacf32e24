"""API keys."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from fabtir.bodies import Answer, Question
from fabtir.text.names import Name

Scope = Literal["read", "operate", "admin"]  # each includes those before it


class Caller(Answer):
    """Who is asking. The name goes in the audit log."""

    name: str
    scope: Scope
    key_id: str | None = None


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
