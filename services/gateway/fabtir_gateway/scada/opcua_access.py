"""Who may connect to the OPC UA server, and that nobody may change anything in it."""

import hmac
import logging
from datetime import UTC, datetime
from pathlib import Path

from asyncua import ua
from asyncua.crypto.permission_rules import SimpleRoleRuleset, User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.server import Server
from asyncua.server.user_managers import UserManager
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

import fabtir
from fabtir.errors import InputError
from fabtir.site import Site
from fabtir.site.scada import OpcUaServer
from fabtir.site.secrets import read_secret

logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # any stray client could fill the log

_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]
_CHANGES = (
    ua.NodeId(ua.ObjectIds.WriteRequest_Encoding_DefaultBinary),
    ua.NodeId(ua.ObjectIds.CallRequest_Encoding_DefaultBinary),
)
_MOST_REQUEST_BYTES = 2**22  # enough to subscribe to every node of a large site at once


class _Door(UserManager):
    """Lets in a client with the login, if there is one, over an encrypted channel, if need be."""

    def __init__(self, login: tuple[str, str] | None, *, must_encrypt: bool) -> None:
        self._login = login
        self._must_encrypt = must_encrypt

    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: bytes | None = None,
    ) -> User | None:
        # asyncua opens a plain channel for discovery, and would let a session use it too.
        if self._must_encrypt and not certificate:
            return None
        given = repr((username, password)).encode()
        if self._login and not hmac.compare_digest(given, repr(self._login).encode()):
            return None
        return User(role=UserRole.User)


class _OnlyReads(SimpleRoleRuleset):
    def check_validity(self, user: User, action_type_id: ua.NodeId, body: object) -> bool:
        is_allowed: bool = super().check_validity(user, action_type_id, body)
        return is_allowed and action_type_id not in _CHANGES


class _NoDirectory(InternalServer):
    """asyncua lets anyone list another server in this one, with no session."""

    def register_server(self, *_: object, **__: object) -> None:
        raise ua.uaerrors.BadServiceUnsupported


async def guarded_server(table: OpcUaServer, site: Site) -> Server:
    """A server with no nodes of ours yet. Raises `InputError` for a bad certificate or key."""
    password = read_secret(table, "password", site.resolve)
    login = (table.username, password) if table.username and password else None
    door = _Door(login, must_encrypt=bool(table.certificate))
    server = Server(_NoDirectory(user_manager=door))
    uri = "urn:fabtir:gateway"
    if table.certificate and table.private_key:
        certificate, key = _identity(*map(site.resolve, (table.certificate, table.private_key)))
        server.iserver.certificate = certificate
        server.iserver.private_key = key
        uri = _application_uri(certificate)

    await server.init()
    await server.set_application_uri(uri)
    await server.set_build_info(
        "urn:fabtir", "fabtir", "fabtir", fabtir.__version__, "0", datetime.now(UTC)
    )
    host = f"[{table.host}]" if ":" in table.host else table.host
    server.set_endpoint(f"opc.tcp://{host}:{table.port}")
    server.set_server_name(site.name)
    server.application_type = ua.ApplicationType.Server
    server.limits.max_message_size = _MOST_REQUEST_BYTES
    server.limits.max_chunk_count = _MOST_REQUEST_BYTES // server.limits.max_recv_buffer
    policies = _ENCRYPTED if table.certificate else [ua.SecurityPolicyType.NoSecurity]
    server.set_security_policy(policies, _OnlyReads())
    server.set_identity_tokens([ua.UserNameIdentityToken if login else ua.AnonymousIdentityToken])
    return server


def _identity(certificate_path: Path, key_path: Path) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
    try:
        certificate = x509.load_pem_x509_certificate(certificate_path.read_bytes())
        key = serialization.load_pem_private_key(key_path.read_bytes(), None)
    except (ValueError, TypeError):
        raise InputError(
            f"{certificate_path} and {key_path} must be a certificate and a key with no "
            "passphrase, both as PEM"
        ) from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{key_path} must be the RSA key of {certificate_path}")
    if certificate.not_valid_after_utc < datetime.now(UTC):
        raise InputError(f"{certificate_path} expired on {certificate.not_valid_after_utc:%F}")
    return certificate, key


def _application_uri(certificate: x509.Certificate) -> str:
    """Clients refuse a server whose name for itself is not the one in its certificate."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise InputError("its certificate needs a URI among its subject's alternative names")
