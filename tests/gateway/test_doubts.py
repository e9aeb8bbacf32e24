"""A result's flags and its model's uncertainty reach the readings and totals that they bear on."""

import csv
import io

import pytest
from pytest import approx

from fabtir.flow import Flow
from fabtir_gateway.storage import retention
from tests.deploy.reader import reader
from tests.gateway.support import at, ppm_s, result


def gas(ppm, *flags, **fields):
    return {"ppm": ppm, "sigma_ppm": 0, "flags": flags, **fields}


async def only_reading(api):
    (reading,) = (await api.get("readings"))["items"]
    return reading


def validities(reading):
    return {name: value["validity"] for name, value in reading["gases"].items()}


async def test_a_flag_of_the_scan_holds_for_every_gas_though_one_has_it_too(api):
    failed = ("no_convergence",)
    gases = {"C2F6": gas(900_000), "CF4": gas(800, *failed)}
    await api.store(result(0, gases=gases, flags=failed, scan_flags=failed))

    reading = await only_reading(api)

    assert validities(reading) == {"C2F6": "invalid", "CF4": "invalid"}
    assert reading["scan_flags"] == ["no_convergence"]
    assert (await api.emissions())["total"]["measured_kg"] == 0


@pytest.mark.parametrize("flag", ["residual", "purge_gas", "saturated", "cell_state"])
@pytest.mark.parametrize("flow_basis", ["wet", "dry"])
async def test_a_flag_on_water_alone_leaves_a_wet_pfc_reading_valid(api, flag, flow_basis):
    gases = {"CF4": gas(100), "H2O": gas(20_000, flag)}
    flow = Flow(slm=1000, basis=flow_basis)
    await api.store(result(0, gases=gases, flow=flow, flags=(flag,), scan_flags=()))

    reading = await only_reading(api)

    assert reading["validity"] == "valid"
    assert validities(reading) == {"CF4": "valid", "H2O": "suspect"}
    assert (await api.emissions(gas="CF4"))["total"]["suspect_s"] == 0


async def test_an_older_senders_scan_has_the_flags_that_no_gas_carries(api):
    gases = {"CF4": gas(100), "SF6": gas(1, "no_convergence")}
    await api.store(result(0, gases=gases, flags=("low_light", "no_convergence")))

    reading = await only_reading(api)

    assert validities(reading) == {"CF4": "suspect", "SF6": "invalid"}
    assert reading["scan_flags"] is None


async def test_the_models_error_does_not_average_down_and_outlasts_its_readings(api):
    reading = {"CF4": gas(100, model_sigma_ppm=4)}
    await api.store(*(result(20 * i, 10, reading) for i in range(200)))

    series = await api.get("series", point="roof", start=at(0), end=at(20))
    before = (await api.emissions())["total"]
    await retention.drop_readings(api.gateway.engine, api.gateway.calendar, at(7200))
    part = (await api.emissions(20, 40))["total"]

    assert series["gases"]["CF4"]["model_sigma_ppm"] == approx([4])
    assert ppm_s(before["sigma_parts_kg"], "model") == approx(4 * 3990)  # the gaps share it
    assert part["sigma_parts_kg"]["model"] == approx(0.04 * part["mass_kg"])


async def test_the_models_error_does_not_cancel_in_a_dre(api):
    exact = Flow(slm=1000, relative_uncertainty=0)
    await api.store(
        result(0, 60, {"CF4": gas(1000, model_sigma_ppm=20)}, "scrubber-in", flow=exact),
        result(0, 60, {"CF4": gas(500, model_sigma_ppm=10)}, "scrubber-out", flow=exact),
    )

    (unit,) = (await api.get("abatement", start=at(0), end=at(60)))["units"]

    (removal,) = unit["gases"]
    assert removal["dre"] == approx(0.5)
    assert removal["sigma_dre"] == approx(0.5 * (0.02 + 0.02))


async def test_the_csv_gains_its_columns_at_the_end(api):
    gases = {"CF4": gas(100, "background", model_sigma_ppm=4)}
    flags = {"flags": ("low_light", "background"), "scan_flags": ("low_light",)}
    await api.store(result(0, gases=gases, **flags))

    times = {"start": at(0).isoformat(), "end": at(60).isoformat()}
    response = await api.http.get("/api/v1/readings.csv", params=times)

    header, line = csv.reader(io.StringIO(response.text))
    assert header[-4:] == ["source", "model_sigma_ppm", "gas_flags", "scan_flags"]
    assert line[-3:] == ["4.0", "background", "low_light"]


@pytest.mark.parametrize("basis", ["wet", "dry"])
@pytest.mark.parametrize("flow", [Flow(slm=1000), Flow(slm=800, basis="dry")], ids=["wet", "dry"])
async def test_a_mass_is_the_same_on_either_basis(api, basis, flow):
    cf4_ppm = 100 if basis == "wet" else 125
    await api.store(result(0, 3600, {"CF4": cf4_ppm, "H2O": 200_000}, basis=basis, flow=flow))

    reading = await only_reading(api)
    totals = {row["gas"]: row for row in (await api.emissions())["rows"]}

    water_kg = 200 * 60 / 22.41397 * 18.015e-3  # 200 slm for an hour: 9.64 kg
    assert reading["gases"]["H2O"]["kg_per_h"] == approx(water_kg, rel=1e-4)
    assert totals["H2O"]["mass_kg"] == approx(water_kg, rel=1e-4)
    assert ppm_s(totals["CF4"]) == approx(100 * 3600)


@pytest.mark.parametrize(
    ("flags", "validity"),
    [
        ({"CF4": "residual"}, "suspect"),
        ({"CF4": "saturated"}, "valid"),
        ({"CF4": "saturated", "SF6": "background"}, "suspect"),
    ],
)
async def test_a_reading_is_suspect_with_a_poor_fit_or_with_no_sound_analyte(api, flags, validity):
    gases = {name: gas(1) for name in ("CF4", "SF6", "H2O")}
    gases |= {name: gas(1, flag) for name, flag in flags.items()}
    await api.store(result(0, gases=gases, flags=tuple(flags.values()), scan_flags=()))

    assert (await only_reading(api))["validity"] == validity


async def test_an_instrument_is_not_valid_while_its_latest_readings_are_all_in_doubt(
    api, database_url
):
    async def after(seconds, name, *flags):
        gases = {"CF4": gas(1), "SF6": gas(1), "H2O": gas(1)} | {name: gas(1, *flags)}
        fields = {"gases": gases, "flags": flags, "scan_flags": ()}
        await api.store(*(result(second, 1, **fields) for second in seconds))
        info = await api.get("instruments/ftir")
        shown = await grafana.fetchrow("SELECT validity, validity_reason FROM views.instruments")
        assert tuple(shown) == (info["validity"], info["validity_reason"])
        return tuple(shown)

    async with reader(database_url) as grafana:
        assert await after(range(20), "H2O", "residual") == ("valid", None)
        assert await after(range(20, 25), "CF4", "residual") == ("valid", None)
        reason = "the latest readings are all in doubt: CF4 at roof (residual)"
        assert await after(range(25, 30), "CF4", "residual") == ("suspect", reason)
        assert await after([30], "CF4") == ("valid", None)


async def test_the_views_show_flags_and_the_models_error(api, database_url):
    gases = {"CF4": gas(100, "background", model_sigma_ppm=4)}
    flags = {"flags": ("low_light", "background"), "scan_flags": ("low_light",)}
    await api.store(result(0, gases=gases, **flags))
    total = (await api.emissions())["total"]

    async with reader(database_url) as grafana:
        shown = await grafana.fetchrow("SELECT model_sigma_ppm, gas_flags FROM views.readings")
        scan_flags = await grafana.fetchval("SELECT scan_flags FROM views.scans")
        query = "SELECT sum(model_sigma_kg) FROM views.sums($1, $2)"
        model_kg = await grafana.fetchval(query, at(-86400), at(2 * 86400))

    assert (*shown, scan_flags) == (4, ["background"], ["low_light"])
    assert model_kg == approx(total["sigma_parts_kg"]["model"])
