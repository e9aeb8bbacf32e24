import os
import socket

import pytest

from fabtir.site.secrets import is_loopback
from tests.people.certificates import Authority
from tests.people.mocks import web_server
from tests.people.provider import Provider


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    """Stop any look-up or connection beyond this machine before it is made, and fail the test."""
    strays = []
    look_up = socket.getaddrinfo
    connect = socket.socket.connect

    def check(host):
        if not is_loopback(host.decode() if isinstance(host, bytes) else host):
            strays.append(host)
            raise OSError("tests stay on loopback")

    def checked_look_up(host, *rest, **options):
        check(host)
        return look_up(host, *rest, **options)

    def checked_connect(self, address):
        if self.family != socket.AF_UNIX:
            check(address[0])
        return connect(self, address)

    monkeypatch.setattr(socket, "getaddrinfo", checked_look_up)
    monkeypatch.setattr(socket.socket, "connect", checked_connect)
    monkeypatch.setattr(socket, "getfqdn", lambda *_: "localhost")  # SMTP would ask DNS for it
    for name in list(os.environ):
        if name.lower().endswith("_proxy"):  # one on loopback would pass a request on
            monkeypatch.delenv(name)
    yield
    assert strays == []


@pytest.fixture
def database_template(migrated_template):
    return migrated_template


@pytest.fixture
def authority(tmp_path, monkeypatch):
    """A private authority, which this process trusts in place of the system's."""
    authority = Authority(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.file))
    return authority


@pytest.fixture
def provider(authority):
    provider = Provider()
    with web_server(provider, authority.server_context()) as provider.url:
        yield provider
