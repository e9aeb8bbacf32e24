"""The certificate and key that a gateway serves TLS with."""

import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from fabtir.errors import InputError

WARN_BEFORE = timedelta(days=14)  # of expiry; automatic renewals come earlier than this


def server_context(cert_file: Path, key_file: Path) -> tuple[ssl.SSLContext, datetime]:
    """A server's context, and when its certificate expires. Raises `InputError` with the fault."""
    certificate = _certificate(cert_file)
    key_pem = _read(key_file, "key")
    try:
        key = load_pem_private_key(key_pem, None)
    except TypeError:
        raise InputError(
            f"the TLS key {key_file} has a passphrase; remove it with `openssl pkey`"
        ) from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"the TLS key {key_file} holds no private key in PEM form") from None
    if key.public_key() != certificate.public_key():
        raise InputError(
            f"the TLS key {key_file} does not belong to the first certificate in {cert_file}"
        )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(cert_file, key_file)
    except OSError as error:
        raise InputError(f"the TLS certificate {cert_file} cannot be used: {error}") from None
    return context, certificate.not_valid_after_utc


def _certificate(path: Path) -> x509.Certificate:
    """The first certificate in a file, if it is valid now."""
    pem = _read(path, "certificate")
    try:
        certificate = x509.load_pem_x509_certificates(pem)[0]
    except ValueError:
        raise InputError(f"the TLS certificate {path} holds no certificate in PEM form") from None
    now = datetime.now(UTC)
    start = certificate.not_valid_before_utc
    end = certificate.not_valid_after_utc
    if now > end:
        raise InputError(f"the TLS certificate {path} expired at {end:%F %R} UTC; renew it")
    if now < start:
        raise InputError(
            f"the TLS certificate {path} is not valid until {start:%F %R} UTC; check the clock"
        )
    return certificate


def _read(path: Path, what: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"the TLS {what} {path} cannot be read: {error.strerror}") from None
