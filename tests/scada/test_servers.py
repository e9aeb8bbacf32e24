"""The real gateway's Modbus and OPC UA servers, read by other people's clients."""

import asyncio
import csv
import io
import math
import socket
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from fabtir_cli.embedded.child import free_port
from fabtir_cli.main import main
from tests.gateway.support import ADMIN_KEY, KG_PER_PPM_S, SITE, result, start_gateway
from tests.scada.clients import mbpoll, open62541
from tests.support import eventually

LIMIT = """
[[alarms.concentration]]
gas = "CF4"
above_ppm = 50
points = ["roof"]
delay_s = 0
severity = "critical"
"""
DOUBTFUL = {
    "CF4": 100,
    "SF6": {"ppm": 5, "flags": ["saturated"]},
    "NF3": {"ppm": 7, "flags": ["no_convergence"]},
}
TYPES = {"uint16": "3", "uint32": "3:int", "float32": "3:float"}  # as mbpoll names input registers


def ago(seconds):
    return datetime.now(UTC).replace(microsecond=0) - timedelta(seconds=seconds)


async def serving(api):
    async def tags():
        found = await api.get("scada")
        if all(server["problem"] is None for server in found["servers"]):
            return {(tag["point"], tag["gas"], tag["name"]): tag for tag in found["tags"]}
        return None

    return await eventually(tags)


async def edit(api, site):
    response = await api.http.post("/api/v1/site/versions", json={"toml": site})
    assert response.is_success, response.text


async def test_mbpoll_reads_values_statuses_and_alarms_and_can_write_nothing(settings):
    port = free_port()
    async with start_gateway(settings, f"scada.modbus.port = {port}\n{SITE}{LIMIT}") as api:
        await api.store(result(ago(10), gases=DOUBTFUL), result(ago(7200), point="lab-out"))
        tags = await serving(api)

        async def read(point, gas, name):
            tag = tags[point, gas, name]
            return await mbpoll(port, tag["address"], TYPES[tag["type"]])

        assert await read(None, None, "word_order") == pytest.approx(1234.5678, rel=1e-5)
        assert await read("roof", "CF4", "ppm") == 100
        assert await mbpoll(port, tags["roof", "CF4", "ppm"]["address"], "4:float") == 100
        kg_per_h = 100 * KG_PER_PPM_S * 3600
        assert await read("roof", "CF4", "kg_per_h") == pytest.approx(kg_per_h, rel=1e-4)
        assert await read("roof", None, "flow_slm") == 1000
        assert await read("roof", "CF4", "identity") == tags["roof", "CF4", "identity"]["constant"]
        assert [await read("roof", gas, "status") for gas in DOUBTFUL] == [1, 2, 3]
        assert math.isnan(await read("roof", "NF3", "ppm"))
        assert await read("lab-out", "CF4", "status") == 4
        assert math.isnan(await read("lab-out", "CF4", "ppm"))
        assert await read("cvd-out", None, "status") == 0

        await eventually(lambda: read("roof", None, "critical_alarms"))
        assert await read("roof", None, "critical_alarms") == 1
        assert await read("lab-out", None, "critical_alarms") == 0
        first_beat = await read(None, None, "heartbeat")

        async def has_beaten():
            return await read(None, None, "heartbeat") > first_beat

        await eventually(has_beaten)
        assert "Illegal function" in await mbpoll(port, 0, "4", 1)
        assert "Illegal data address" in await mbpoll(port, 9000, "3")


async def test_addresses_stay_put_and_readers_stay_connected_as_the_site_grows(settings, capsys):
    port = free_port()
    site = f"scada.modbus.port = {port}\n{SITE}"
    grown = site.replace(
        "[[point]]", '[[tool]]\nid = "a"\n[[point]]\nid = "a"\ntool = "a"\n[[point]]', 1
    )
    async with start_gateway(settings, site) as api:
        await api.store(result(ago(20), gases={"SF6": 1}))
        before = await serving(api)
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        await edit(api, grown)
        await api.store(result(ago(10), gases={"CF4": 1, "SF6": 1, "=gas": 2}))
        after = await serving(api)
        assert before.items() < after.items()
        assert ("a", None, "status") in after

        await asyncio.sleep(0.5)  # in which a server would have been restarted
        writer.write(bytes.fromhex("0001 0000 0006 01 04 0000 0001"))  # the site's status
        assert await reader.readexactly(11) == bytes.fromhex("0001 0000 0005 01 04 02 0001")
        writer.close()
        await writer.wait_closed()

    async with start_gateway(settings, grown) as api:
        assert await serving(api) == after
        command = ["scada", "--format", "csv", "--url", api.url, "--key", ADMIN_KEY]
        assert await asyncio.to_thread(main, command) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [int(row["address"]) for row in rows] == [tag["address"] for tag in after.values()]
    assert "'=gas" in {row["gas"] for row in rows}


async def test_a_server_that_cannot_start_says_why_and_stops_nothing_else(settings):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        keys = f'port = {free_port()}, certificate = "site.toml", private_key = "site.toml"'
        site = f"scada.modbus.port = {port}\nscada.opcua = {{ {keys} }}\n{SITE}"
        async with start_gateway(settings, site) as api:

            async def are_explained():
                modbus, opcua = (await api.get("scada"))["servers"]
                return "in use" in modbus["problem"] and "as PEM" in opcua["problem"]

            await eventually(are_explained)
            await api.store(result(0))
            await edit(api, SITE)
            assert (await api.get("scada"))["servers"] == []


async def test_open62541_reads_units_source_times_and_status_codes(settings):
    port = free_port()
    async with start_gateway(settings, f"scada.opcua.port = {port}\n{SITE}") as api:
        sample = result(ago(10), gases=DOUBTFUL)
        no_flow = result(ago(10), point="cvd-out", flow=None)
        await api.store(sample, no_flow, result(ago(7200), point="lab-out"))
        tags = await serving(api)
        nodes = [tags["roof", gas, "ppm"]["node"] for gas in DOUBTFUL]
        nodes += [tags["lab-out", "CF4", "ppm"]["node"], tags["cvd-out", "CF4", "kg_per_h"]["node"]]
        nodes += [f"{nodes[0]}/unit", tags["roof", None, "alarms"]["node"]]

        async def once_all_are_there():
            found = await open62541(port, nodes)
            return None if any("Unknown" in each.status for each in found) else found

        found = await eventually(once_all_are_there)
    assert [(each.status, each.value) for each in found] == [
        ("Good", 100),
        ("UncertainSensorNotAccurate", 5),
        ("BadSensorFailure", None),
        ("BadNoCommunication", None),
        ("BadNoDataAvailable", None),
        ("Good", 13625),  # ppm, in the OPC Foundation's table of UNECE codes
        ("Good", 0),
    ]
    assert found[0].source_time_s == sample.end.timestamp()
    assert {each.write_status for each in found} == {"BadUserAccessDenied"}


def identity(uri, encoding):
    """A self-signed certificate and its key."""
    key = rsa.generate_private_key(65537, 2048)
    name = x509.Name.from_rfc4514_string("CN=test")
    names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri)])
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, ago(3600), ago(-3600))
    certificate = draft.add_extension(names, critical=False).sign(key, hashes.SHA256())
    plain = (serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(encoding), key.private_bytes(encoding, *plain)


async def test_with_a_login_only_an_encrypted_session_with_the_password_reads(settings, tmp_path):
    port = free_port()
    certificate, key = identity("urn:fab:fabtir", serialization.Encoding.PEM)
    (tmp_path / "c.pem").write_bytes(certificate)
    (tmp_path / "k.pem").write_bytes(key)
    keys = 'certificate = "c.pem", private_key = "k.pem", username = "plc", password = "sésame"'
    own = (
        *identity("urn:test", serialization.Encoding.DER),
        ssl.PEM_cert_to_DER_cert(certificate.decode()),
    )
    async with start_gateway(settings, f"scada.opcua = {{ port = {port}, {keys} }}\n{SITE}") as api:
        nodes = [(await serving(api))[None, None, "status"]["node"]]
        assert (await open62541(port, nodes, ("plc", "sésame"), own))[0][:2] == ("Good", 1)
        for login in (("plc", "other"), ("", "")):
            (refusal,) = await open62541(port, nodes, login, own)
            assert refusal.status.startswith("Bad")
        assert "sésame" not in str(await api.get("site/versions"))

        # open62541 will not try a plain session that is not on offer, and asyncua's client can.
        client = Client(f"opc.tcp://127.0.0.1:{port}", timeout=60)
        await client.connect_sessionless()
        try:
            await client.uaclient.create_session(ua.CreateSessionParameters())
            token = ua.UserNameIdentityToken(UserName="plc", Password="sésame".encode())
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                await client.uaclient.activate_session(
                    ua.ActivateSessionParameters(UserIdentityToken=token)
                )
            with pytest.raises(ua.UaError):
                await client.get_node(nodes[0]).read_value()
        finally:
            await client.disconnect_sessionless()


async def test_a_vendor_s_bad_status_ends_the_good_value_before_it(settings):
    port = free_port()
    site = f"scada.stale_after_s = 3600\nscada.modbus.port = {port}\n{SITE}"
    async with start_gateway(settings, site) as api:

        async def status_after(row):
            await api.store(row)
            tags = await serving(api)
            return await mbpoll(port, tags["roof", "CF4", "status"]["address"], "3")

        assert await status_after(result(ago(50))) == 1
        assert await status_after(result(ago(35), purpose="purge", flags=("vendor_status",))) == 3
        assert await status_after(result(ago(20))) == 1
