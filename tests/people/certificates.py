"""A private certificate authority for tests."""

import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from fabtir_cli.operations import certificates


class Authority:
    def __init__(self, folder, name="ca"):
        self._folder = folder
        self._key = certificates.new_key()
        self.file = folder / f"{name}.pem"
        self.file.write_text(certificates.authority(self._key))

    def issue(self, name="server", host="127.0.0.1", days=(-1, 90)):
        """Write a certificate that is valid between those days from now. Gives it and its key."""
        key = certificates.new_key()
        signer = _load(self._key)
        start, end = (datetime.now(UTC) + timedelta(days=day) for day in days)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
        certificate = (
            x509.CertificateBuilder()
            .subject_name(x509.Name.from_rfc4514_string(f"CN={name}"))
            .issuer_name(x509.load_pem_x509_certificate(self.file.read_bytes()).subject)
            .public_key(_load(key).public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(start)
            .not_valid_after(end)
            .add_extension(issuer, critical=False)
            .add_extension(x509.SubjectAlternativeName([certificates.host_name(host)]), False)
            .sign(signer, hashes.SHA256())
        )
        cert_file = self._folder / f"{name}.pem"
        key_file = self._folder / f"{name}.key"
        cert_file.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        key_file.write_text(key)
        return cert_file, key_file

    def server_context(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*self.issue())
        return context


def _load(key):
    return serialization.load_pem_private_key(key.encode(), None)
