"""Starts the real gateway for a test, and builds results for it."""

import contextlib
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import httpx

from fabtir.flow import Flow
from fabtir.messages.results import GasReading, Result
from fabtir.runtime.settings import Settings
from fabtir_gateway import jobs, service
from fabtir_gateway.context import Gateway
from tests.support import eventually, running

ADMIN_KEY = "a-key-for-tests"
T0 = datetime(2025, 3, 1, tzinfo=UTC)
ALL_TIME = (datetime(2000, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC))
FLOW = Flow(slm=1000)
# Of CF4, 88.005 g/mol, in FLOW. A mole fills 22.41396954 L at 0 °C and 1 atm.
KG_PER_PPM_S = 1e-6 * 1000 / 60 / 22.41396954 * 88.005e-3

# etch -> scrubber -> roof;  cvd -> roof;  lab -> out of the building
SITE = """
[[method]]
id = "pfc"
file = "method.toml"

[[stack]]
id = "roof"

[[abatement]]
id = "scrubber"
stack = "roof"

[[tool]]
id = "etch"
abatement = "scrubber"

[[tool]]
id = "cvd"
stack = "roof"

[[tool]]
id = "lab"

[[point]]
id = "etch-out"
tool = "etch"

[[point]]
id = "cvd-out"
tool = "cvd"

[[point]]
id = "lab-out"
tool = "lab"

[[point]]
id = "scrubber-in"
abatement = "scrubber"
side = "inlet"

[[point]]
id = "scrubber-out"
abatement = "scrubber"
side = "outlet"

[[point]]
id = "roof"
stack = "roof"

[[instrument]]
id = "ftir"
method = "pfc"
points = ["etch-out", "cvd-out", "lab-out", "scrubber-in", "scrubber-out", "roof"]
driver = { kind = "simulator" }
"""


def at(seconds):
    """A time, given as one or as seconds after T0."""
    return seconds if isinstance(seconds, datetime) else T0 + timedelta(seconds=seconds)


def ppm_s(total, field="mass_kg"):
    """A total's mass as the ppm × seconds of CF4 in FLOW that would give it."""
    return total[field] / KG_PER_PPM_S


def result(start, seconds=10, gases=None, point="roof", **fields):
    """A sample, by default of 100 ppm of CF4.

    `gases` maps a name to its ppm, or to the fields of a `GasReading`. Other keywords are a
    `Result`'s.
    """
    start = at(start)
    readings = {gas: _gas_reading(value) for gas, value in (gases or {"CF4": 100}).items()}
    defaults = {
        "scan_id": f"{point}-{start:%Y%m%dT%H%M%S%f}",
        "instrument": "ftir",
        "flow": FLOW,
        "engine": "forward",
        "method": "pfc",
        "method_version": "v1",
    }
    return Result(
        start=start,
        end=start + timedelta(seconds=seconds),
        point=point,
        gases=readings,
        **defaults | fields,
    )


def _gas_reading(value):
    if isinstance(value, dict):
        return GasReading(**value)
    return GasReading(ppm=value, sigma_ppm=0)


@dataclass
class Api:
    """A running gateway. `http` sends the admin key, and `gateway` is the service's context."""

    gateway: Gateway
    url: str
    http: httpx.AsyncClient

    async def get(self, path, **params):
        """The JSON of a GET under /api/v1 that must succeed."""
        params = {
            name: value.isoformat() if isinstance(value, datetime) else value
            for name, value in params.items()
        }
        response = await self.http.get(f"/api/v1/{path}", params=params)
        assert response.status_code == 200, response.text
        return response.json()

    async def emissions(self, start=ALL_TIME[0], end=ALL_TIME[1], **params):
        """The answer, once no change of validity or calibration is still being applied."""

        async def settled():
            answer = await self.get("emissions", start=at(start), end=at(end), **params)
            return None if answer["recomputing"] else answer

        return await eventually(settled)

    async def store(self, *results):
        """Put results in the database as the consumer does, but with no wait for NATS."""
        assert await jobs.store_batch(self.gateway, list(results)) == [None] * len(results)

    async def publish(self, *messages):
        """Send messages through NATS, and wait until the gateway has dealt with all of them."""
        for message in messages:
            await self.gateway.bus.publish(message)
        await eventually(self.caught_up)

    async def caught_up(self):
        """Whether the gateway has dealt with every message that NATS holds for it."""
        # DEAD comes last, since a message that is refused moves there from the others.
        for stream in ("RESULTS", "EVENTS", "DEAD"):
            for consumer in await self.gateway.bus.jetstream.consumers_info(stream):
                is_busy = consumer.num_pending or consumer.num_ack_pending
                if is_busy and consumer.name.startswith("gateway"):
                    return False
        return True

    async def new_key(self, scope):
        response = await self.http.post(
            "/api/v1/keys", json={"name": f"a key to {scope}", "scope": scope}
        )
        return response.json()


@contextlib.asynccontextmanager
async def start_gateway(settings, site=SITE, clock=None, **overrides):
    """The whole service on a free loopback port. `site=None` leaves the site file as it is."""
    if site is not None:
        settings.site.write_text(site)
    settings = Settings(**settings.model_dump() | {"port": 0, "admin_key": ADMIN_KEY} | overrides)
    async with service.open_gateway(settings, clock) as gateway:
        with service.listen(settings) as listener:
            scheme = "https" if settings.tls_files else "http"
            url = f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"
            headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
            http = httpx.AsyncClient(
                base_url=url, headers=headers, timeout=120, verify=False, trust_env=False
            )
            async with running(service.serve(gateway, listener)), http:
                await eventually(lambda: _consuming(gateway))
                yield Api(gateway, url, http)


async def _consuming(gateway):
    with contextlib.suppress(Exception):
        for stream, name in (
            ("RESULTS", "gateway"),
            ("EVENTS", "gateway-validity"),
            ("EVENTS", "gateway-calibration"),
            ("DEAD", "gateway-dead"),
        ):
            await gateway.bus.jetstream.consumer_info(stream, name)
        return gateway.ready
