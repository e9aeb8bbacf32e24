"""Gaps that are too long to estimate, and estimates with little behind them."""

import pytest
from pytest import approx

from tests.gateway.support import ALL_TIME, SITE, at, ppm_s, result, start_gateway

DAY = 86400
A_DAYS_PPM_S = 100 * DAY


def day_of(day, point="roof", ppm=100, **fields):
    """The readings of a whole day. Days are counted from 1 March."""
    return result(day * DAY, DAY, {"CF4": ppm}, point, **fields)


@pytest.mark.parametrize("flags", [[], ["clipped"]], ids=["valid", "invalid"])
async def test_a_stray_old_reading_adds_no_more_than_itself(api, flags):
    await api.store(result(-300 * DAY, 120, flags=flags), day_of(10))
    stray_s = 0 if flags else 120

    answer = await api.emissions()
    an_hour_of_it = await api.emissions(9 * DAY, 9 * DAY + 3600)
    asked_for = await api.emissions(max_gap_days=311)

    assert ppm_s(answer["total"]) == approx(A_DAYS_PPM_S + 100 * stray_s, rel=1e-4)
    assert answer["total"]["unaccounted_s"] == approx(310 * DAY - stray_s)
    assert answer["total"]["invalid_s"] == 120 - stray_s
    assert answer["notes"][0].startswith("TIME UNACCOUNTED FOR. A gap of more than 14 days")
    assert answer["notes"][0].endswith("roof (310 days).")
    assert (ppm_s(an_hour_of_it["total"]), an_hour_of_it["total"]["unaccounted_s"]) == (0, 3600)
    assert ppm_s(asked_for["total"]) == approx(311 * A_DAYS_PPM_S, rel=1e-4)
    assert asked_for["total"]["unaccounted_s"] == 0


async def test_a_gap_is_as_long_as_the_time_between_counted_readings(settings):
    after = 14 * DAY
    site = f"[accounting]\nmax_gap_days = 14\n{SITE}"
    async with start_gateway(settings, site) as api:
        await api.store(
            # Exactly the limit, and a second more, across the end of March.
            *(result(start, 10, point="lab-out") for start in (24 * DAY, 24 * DAY + 10 + after)),
            *(result(start, 10, point="cvd-out") for start in (24 * DAY, 24 * DAY + 11 + after)),
            # Within one month, with invalid readings in the gap and at both its ends.
            *(result(start, 60, point="etch-out") for start in (DAY, DAY + 120 + after)),
            *(
                result(DAY + 60 + start, 60, point="etch-out", flags=["clipped"])
                for start in (0, 7200, 7 * DAY, after - 7200, after)
            ),
        )
        for rule in ("local_mean", "month_mean"):
            rows = (await api.emissions(group_by="tool", gaps=rule))["rows"]

            assert {row["tool"]: row["unaccounted_s"] for row in rows} == approx(
                {"lab": 0, "cvd": after + 1, "etch": after + 60}
            )
            assert {row["tool"]: ppm_s(row, "estimated_kg") for row in rows} == approx(
                {"lab": 100 * after, "cvd": 0, "etch": 0}, rel=1e-4
            )


async def test_a_stray_reading_within_the_limit_is_called_out(api):
    await api.store(result(0, 120), day_of(13))
    await api.store(*(day_of(day, "lab-out") for day in (0, 1, 2, 3, 4, 8, 9)))

    stray = await api.emissions(point="roof")
    long_weekend = await api.emissions(point="lab-out")

    total = stray["total"]
    assert ppm_s(total) == approx(14 * A_DAYS_PPM_S, rel=1e-4)
    assert stray["notes"][0].startswith("LITTLE EVIDENCE")
    assert stray["notes"][0].endswith("roof (13 days estimated, 24 h measured).")
    assert "LITTLE" not in str(long_weekend["notes"])
    assert long_weekend["total"]["sigma_kg"] < 0.1 * long_weekend["total"]["mass_kg"]


async def test_a_dre_leaves_out_a_long_gap_and_a_report_names_it(api):
    await api.store(*(day_of(day, "scrubber-in", 1000) for day in range(21)))
    await api.store(*(day_of(day, "scrubber-out", 100) for day in (0, 20)))
    await api.store(*(day_of(day, "lab-out") for day in (0, 20)))
    whole = {"start": at(0).isoformat(), "end": ALL_TIME[1].isoformat()}

    (unit,) = (await api.get("abatement", **whole))["units"]
    report = await api.http.get("/api/v1/report", params=whole | {"end": at(30 * DAY).isoformat()})
    refused = await api.http.get("/api/v1/emissions", params=whole | {"max_gap_days": 0})

    assert unit["gases"][0]["dre"] == approx(0.9)
    assert "TIME UNACCOUNTED FOR" in report.text.partition("<li>")[2].partition("</li>")[0]
    assert (refused.status_code, "max_gap_days" in refused.text) == (422, True)
