"""Which certificates a client accepts from a gateway."""

import re
import ssl
from pathlib import Path

import httpx

from fabtir.errors import InputError

Trust = Path | str | ssl.SSLContext | None

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)


def context_for(trust: Trust) -> ssl.SSLContext:
    """By the authorities in a file, or with none, by the public ones and the system's."""
    if isinstance(trust, ssl.SSLContext):
        return trust
    if not trust:
        context = httpx.create_ssl_context()
        context.load_default_certs()
        return context
    return _trusting(Path(trust), slice(None))


def pinned(cert_file: Path) -> ssl.SSLContext:
    """Accept the gateway that serves this very certificate, under any name.

    Beside a gateway its address is 127.0.0.1, which its certificate seldom names.
    """
    context = _trusting(cert_file, slice(1))
    context.check_hostname = False
    return context


def _trusting(path: Path, which: slice) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # what is trusted need not be a root
    try:
        certificates = _PEM.findall(path.read_text(encoding="ascii", errors="ignore"))
        context.load_verify_locations(cadata="\n".join(certificates[which]))
    except (ssl.SSLError, ValueError):
        raise InputError(f"{path} holds no certificate in PEM form") from None
    except OSError as error:
        raise InputError(f"the certificate {path} cannot be read: {error.strerror}") from None
    return context


def advice(error: BaseException) -> str:
    """What to add to a failure to connect, if TLS is its likely cause."""
    cause = str(error)
    if "certificate has expired" in cause:
        return "; renew the gateway's certificate"
    if "mismatch" in cause:
        return "; use a name that the gateway's certificate has"
    if "CERTIFICATE_VERIFY_FAILED" in cause:
        return "; give its authority's certificate with --ca-file, FABTIR_CA_FILE or `trust=`"
    if "WRONG_VERSION_NUMBER" in cause or "record layer failure" in cause:
        return "; it may serve http://"
    return ""
