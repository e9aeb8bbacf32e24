"""Edits of a running site's method files, and of the references that they name."""

from datetime import UTC, datetime

from fabtir.runtime.clock import VirtualClock
from fabtir_calibrator import service
from fabtir_cli.main import main
from tests.gateway.support import start_gateway
from tests.support import eventually, running

START = datetime(2026, 3, 1, tzinfo=UTC)
METHOD = """
name = "m"
cell.path_m = 0.01
analysis.regions = [[1250, 1300]]
gas = [{ name = "CF4", references = ["CF4.jdx"], range_ppm = [1e-6, 1e6] }]
"""
SITE = 'method = [{ id = "m", file = "m.toml" }]\n'


async def test_an_edited_reference_is_validated_and_acts_from_then_on(settings):
    folder = settings.site.parent
    clock = VirtualClock(START)

    def write_reference(resolution):
        reference = folder / "CF4.jdx"
        reference.unlink(missing_ok=True)
        degrade = f"library degrade builtin:CF4 --resolution {resolution} --range 1200 1320"
        assert main([*degrade.split(), "--output", str(reference)]) == 0

    async def post(status, **body):
        response = await api.http.post("/api/v1/site/versions", json=body)
        assert response.status_code == status, response.text
        return response.json()

    async def is_serving():
        services = (await api.get("site/standing"))["services"]
        if any((one["service"], one["state"]) == ("calibrator", "taken") for one in services):
            return (await api.get("methods"))["items"][0]["active_version"]
        return None

    write_reference(1)
    (folder / "m.toml").write_text(METHOD)
    async with start_gateway(settings, SITE, clock) as api, running(service.run(settings, clock)):
        first = await eventually(is_serving)
        await clock.sleep(3600)
        assert (await post(200))["methods"] == []

        write_reference(2)
        settings.site.write_text(f'name = "renamed"\n{SITE}')
        assert (await api.get("site/standing"))["edited_methods"] == ["m"]
        assert "method m fails validation" in (await post(422))["detail"]
        assert (await api.get("site"))["name"] == "fab"

        (edit,) = (await post(200, force=True, reason="a trial"))["methods"]
        (state,) = (await api.get("methods"))["items"]
        assert (await api.get("site/standing"))["edited_methods"] == []

        (folder / "CF4.jdx").unlink()
        assert "CF4.jdx" in (await post(422))["detail"]

    assert edit["differences"] == ["CF4 has other references"]
    assert [one["validated"] for one in state["versions"]] == [None, False]
    assert "a trial (forced" in state["activations"][-1]["reason"]
    assert [(one["version"], one["start"]) for one in state["activations"]] == [
        (first, None),
        (edit["version"], "2026-03-01T01:00:00Z"),
    ]
