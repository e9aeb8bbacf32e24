"""The wire format: one line of JSON, then a newline and raw bytes if the message has a payload."""

from typing import ClassVar, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from fabtir.errors import InputError

SCHEMA_VERSION = 1
SITE = "site"  # the owner of whatever belongs to no one instrument
# The lengths that `Name` and `Text` allow.
MAX_NAME_CHARACTERS = 200
MAX_TEXT_CHARACTERS = 4000
_ERRORS_SHOWN = 3  # of a message that cannot be read: enough to find the cause, in one line


def storable(text: str) -> str:
    """Make any text fit a `Text` field and PostgreSQL, which takes no NUL or lone surrogate."""
    encodable = text.encode(errors="replace").decode()
    return encodable.replace("\0", "?")[:MAX_TEXT_CHARACTERS]


class Part(BaseModel):
    """A piece of a message.

    Unknown fields are ignored, so that a later release can add some.
    """

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Message(Part):
    """What one service sends to another.

    It travels on `fabtir.<KIND>.<owner>[.<topic>]`. The first word of KIND chooses the stream, if
    any.
    """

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
        """The NATS subject that the message is sent on."""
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
        """Give the message as it travels and is stored."""
        head = self.model_dump_json().encode()
        return b"\n".join((head, self.payload)) if self.payload else head

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Read what `encode` gave, or raise `InputError`."""
        head, _, payload = data.partition(b"\n")
        try:
            message = cls.model_validate_json(head)
        except ValidationError as error:
            raise InputError(f"not a valid {cls.__name__} message: {_causes(error)}") from None
        return message.model_copy(update={"payload": payload}) if payload else message


def _causes(error: ValidationError) -> str:
    causes = []
    for detail in error.errors()[:_ERRORS_SHOWN]:
        field = ".".join(str(part) for part in detail["loc"])
        causes.append(f"{field} {detail['msg']}".strip())
    return "; ".join(causes)


Reply = TypeVar("Reply", bound=Message)


class Request(Message, Generic[Reply]):
    """A question, declared as `class GetX(Request[X])` with a KIND that starts with `rpc.`."""

    @classmethod
    def reply_type(cls) -> type[Reply]:
        """The `X` of `Request[X]`, from the nearest base class that states it."""
        arguments = (
            getattr(base, "__pydantic_generic_metadata__", {}).get("args") for base in cls.__mro__
        )
        reply: type[Reply] = next(filter(None, arguments))[0]
        return reply


class Done(Message):
    """The reply to a request that has nothing to return."""
