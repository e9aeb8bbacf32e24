"""The wire format: one line of JSON, then a newline and raw bytes if the message has a payload."""

from typing import ClassVar, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from fabtir.errors import InputError

SCHEMA_VERSION = 1
SITE = "site"  # the owner of whatever belongs to no one instrument


class Part(BaseModel):
    """A piece of a message. Unknown fields are ignored, so that a later release can add some."""

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Message(Part):
    """Travels on `fabtir.<KIND>.<owner>[.<topic>]`. The first word of KIND chooses the stream, if any."""

    KIND: ClassVar[str] = ""

    schema_version: int = SCHEMA_VERSION
    payload: bytes = Field(default=b"", exclude=True, repr=False)

    @field_validator("schema_version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if not 1 <= version <= SCHEMA_VERSION:
            raise ValueError(
                f"is {version}, and this release reads up to {SCHEMA_VERSION}; upgrade fabtir here"
            )
        return version

    @property
    def owner(self) -> str:
        """The instrument that the message is about. NATS permissions are granted by owner."""
        return getattr(self, "instrument", None) or SITE

    @property
    def subject(self) -> str:
        return f"fabtir.{self.KIND}.{self.owner}"

    @property
    def dedupe_id(self) -> str | None:
        """The same for each attempt to send this message, so that NATS can drop a repeat."""
        return None

    @property
    def blob_key(self) -> str | None:
        """If set, the message is also kept where `Bus.get_blob` finds it."""
        return None

    def encode(self) -> bytes:
        head = self.model_dump_json().encode()
        return b"\n".join((head, self.payload)) if self.payload else head

    @classmethod
    def decode(cls, data: bytes) -> Self:
        head, _, payload = data.partition(b"\n")
        try:
            message = cls.model_validate_json(head)
        except ValidationError as error:
            causes = (
                f"{'.'.join(map(str, e['loc']))} {e['msg']}".strip() for e in error.errors()[:3]
            )
            raise InputError(f"not a valid {cls.__name__} message: {'; '.join(causes)}") from None
        return message.model_copy(update={"payload": payload}) if payload else message


Reply = TypeVar("Reply", bound=Message)


class Request(Message, Generic[Reply]):
    """A question, declared as `class GetX(Request[X])` with a KIND that starts with `rpc.`."""

    @classmethod
    def reply_type(cls) -> type[Reply]:
        arguments = (
            getattr(base, "__pydantic_generic_metadata__", {}).get("args") for base in cls.__mro__
        )
        reply: type[Reply] = next(filter(None, arguments))[0]
        return reply


class Done(Message):
    """The reply to a request that has nothing to return."""
