"""A site's own certificate authority, and the NATS server's certificate. All in PEM."""

import ipaddress
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fabtir.errors import InputError

# A site may run for years without a restart, and an expired certificate would stop every
# instrument at once.
_AUTHORITY_LIFE = timedelta(days=30 * 365)
_SERVER_LIFE = timedelta(days=10 * 365)
_RENEW_BEFORE = timedelta(days=5 * 365)
_CLOCK_ALLOWANCE = timedelta(days=2)  # an instrument's clock may be behind
_HOST = re.compile(r"(?=.{1,253}$)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")  # DNS's lengths
_AUTHORITY_NAME = "fabtir site authority"
_ONLY_FOR_SIGNING = x509.KeyUsage(
    key_cert_sign=True,
    crl_sign=True,
    digital_signature=False,
    content_commitment=False,
    key_encipherment=False,
    data_encipherment=False,
    key_agreement=False,
    encipher_only=False,
    decipher_only=False,
)


def new_key() -> str:
    """Make a private key, with no passphrase."""
    key = ec.generate_private_key(ec.SECP256R1())
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return pem.decode()


def authority(key_pem: str) -> str:
    """Make the authority's certificate, signed with its own key."""
    key = _key(key_pem)
    draft = (
        _draft(_AUTHORITY_NAME, key, _AUTHORITY_LIFE)
        .issuer_name(_name(_AUTHORITY_NAME))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_ONLY_FOR_SIGNING, critical=True)
    )
    return _signed(draft, key)


def server(key_pem: str, hosts: Iterable[str], authority_pem: str, authority_key_pem: str) -> str:
    """Make the NATS server's certificate for these hosts, signed by the authority."""
    signer = _key(authority_key_pem)
    draft = (
        _draft("fabtir NATS server", _key(key_pem), _SERVER_LIFE)
        .issuer_name(_certificate(authority_pem).subject)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(
            x509.SubjectAlternativeName([host_name(host) for host in hosts]), critical=False
        )
    )
    return _signed(draft, signer)


def still_serves(pem: str, key_pem: str, hosts: Iterable[str], authority_pem: str) -> bool:
    """Whether a server's certificate has years left, and fits this key, hosts and authority."""
    try:
        certificate = _certificate(pem)
        certificate.verify_directly_issued_by(_certificate(authority_pem))
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (InputError, ValueError, InvalidSignature, x509.ExtensionNotFound):
        return False
    return (
        certificate.not_valid_after_utc > datetime.now(UTC) + _RENEW_BEFORE
        and certificate.public_key() == _key(key_pem).public_key()
        and set(names) >= set(map(host_name, hosts))
    )


def host_name(host: str) -> x509.GeneralName:
    """A name or an address as a certificate holds it. Anything else is refused."""
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not _HOST.fullmatch(host.lower()):
            raise InputError(
                f"{host!r} is not a host name or an IP address; give it with no scheme or port"
            ) from None
        return x509.DNSName(host.lower())


def _draft(name: str, key: ec.EllipticCurvePrivateKey, life: timedelta) -> x509.CertificateBuilder:
    start = datetime.now(UTC) - _CLOCK_ALLOWANCE
    return (
        x509.CertificateBuilder()
        .subject_name(_name(name))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + life)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _signed(draft: x509.CertificateBuilder, key: ec.EllipticCurvePrivateKey) -> str:
    return draft.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _certificate(pem: str) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(pem.encode())
    except ValueError:
        raise InputError(
            "a certificate (.pem) is damaged; delete it, and a new one is made"
        ) from None


def _key(pem: str) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(pem.encode(), None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(
            "a private key (.key) is damaged or not fabtir's; delete it, and a new one is made"
        )
    return key
