"""A gateway that serves TLS itself, with a private authority."""

import json
import subprocess
import sys
import tomllib

import pytest
import tomli_w
from cryptography.hazmat.primitives import serialization

from fabtir import Client
from fabtir.errors import InputError, UnavailableError
from fabtir.runtime.settings import Settings
from fabtir.runtime.tls import server_context
from fabtir_cli.doctor import files
from fabtir_cli.main import main
from tests.deploy.compose import SERVICES
from tests.people.certificates import Authority
from tests.stack.process import launch


def test_a_wrong_certificate_or_key_is_named(tmp_path):
    authority = Authority(tmp_path)
    cert, key = authority.issue()
    locked = tmp_path / "locked.key"
    locked.write_bytes(
        serialization.load_pem_private_key(key.read_bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"phrase"),
        )
    )
    for pair, complaint in (
        (authority.issue("old", days=(-9, -1)), "old.pem expired at"),
        (authority.issue("early", days=(1, 9)), "early.pem is not valid until"),
        ((cert, authority.issue("other")[1]), "other.key does not belong to"),
        ((key, cert), "server.key holds no certificate"),
        ((cert, cert), "server.pem holds no private key"),
        ((cert, locked), "has a passphrase"),
        ((tmp_path / "gone.pem", key), "gone.pem cannot be read"),
    ):
        with pytest.raises(InputError, match=complaint):
            server_context(*pair)
        assert files.certificate(*pair).level == "problem"
    assert files.certificate(cert, key).level == "ok"
    assert files.certificate(*authority.issue(days=(-1, 5))).level == "warning"
    with pytest.raises(InputError, match="set both"):
        _ = Settings(tls_cert_file=cert).tls_files


def test_a_site_works_over_tls_and_takes_a_renewed_certificate(tmp_path, monkeypatch, capsys):
    def run(*words):
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    def findings(*flags):
        _, printed = run("doctor", "--format", "json", *flags)
        return {each["subject"]: each["level"] for each in json.loads(printed)}

    monkeypatch.chdir(tmp_path)
    run("init")
    site = tomllib.loads((tmp_path / "site.toml").read_text())
    site["server"] |= {"tls_cert_file": "server.pem", "tls_key_file": "server.key"}
    site["instrument"][0]["driver"] |= {"range_per_cm": [600, 1700]}
    (tmp_path / "site.toml").write_text(tomli_w.dumps(site))
    authority = Authority(tmp_path)
    authority.issue(days=(-9, -1))
    status, printed = run("up", "site.toml")
    assert status == 1 and "server.pem expired at" in printed

    # Commands beside the site need no authority, and no name of this machine in the certificate.
    cert_file, key_file = authority.issue(host="fab.example")
    with launch(tmp_path / "fabtir-data", "up", "site.toml", cwd=tmp_path) as stack:
        url = stack.state.url
        remote = ("keys", "list", "--url", url, "--key", stack.key)
        assert url.startswith("https://127.0.0.1:") and url in stack.output
        assert run("keys", "list")[0] == 0
        assert {"TLS": "ok", "API": "ok"}.items() <= findings().items()
        assert "--ca-file" in run(*remote)[1]
        assert "use a name that" in run(*remote, "--ca-file", authority.file)[1]
        assert "holds no certificate" in run(*remote, "--ca-file", key_file)[1]
        assert "use https://" in run("keys", "list", "--url", url.replace("https", "http"))[1]

        authority.issue()
        assert run("keys", "list")[0] == run(*remote, "--ca-file", authority.file)[0] == 0
        key_file.write_text("half written")
        assert findings()["TLS"] == "problem"
        with Client(url, stack.key, trust=authority.file) as client:
            readings = client.follow()
            assert next(readings).point == "etch-1-exhaust"
            readings.close()
        stranger = Authority(tmp_path, "stranger")
        untrusted = pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED")
        with Client(url, stack.key, trust=stranger.file) as client, untrusted:
            next(client.follow())

        # As in the gateway's container: its variables, and the compose file's health check.
        port = url.rpartition(":")[2]
        authority.issue(host="fab.example")
        beside = {"TLS_CERT_FILE": cert_file, "TLS_KEY_FILE": key_file, "PORT": port}
        for name, value in beside.items():
            monkeypatch.setenv(f"FABTIR_{name}", str(value))
        for name in ("FABTIR_DATABASE_URL", "FABTIR_ADMIN_KEY"):
            monkeypatch.setenv(name, stack.state.environment[name])
        assert {"TLS": "ok", "API": "ok"}.items() <= findings().items()
        check = SERVICES["gateway"]["healthcheck"]["test"][-1].replace("8000", port)
        subprocess.run([sys.executable, "-c", check], check=True)
