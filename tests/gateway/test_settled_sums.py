"""What a gateway remembers of past months never outlives a change to them."""

from pytest import approx

from tests.gateway.support import SITE, ppm_s, result
from tests.gateway.test_corrections import correct, undo
from tests.gateway.test_site_history import DAY, HOUR, edit, site_at

JANUARY_S, FEBRUARY_S = -50 * DAY, -20 * DAY  # time 0 is the first of March
EDIT_S = FEBRUARY_S + 1830  # within a reading, and within a minute


def hour_of(start_s, ppm):
    return result(start_s, HOUR, {"CF4": ppm, "SF6": 2 * ppm})


async def by_month(api, end_s=0):
    """CF4 in ppm × hours for each month, and SF6's mean GWP. Each is asked for twice."""
    answers = [
        await api.emissions(-59 * DAY, end_s, group_by=keys, gaps="none")
        for keys in ("gas,month", "gas") * 2
    ]
    assert answers[2:] == answers[:2]
    months = [ppm_s(row) / HOUR for row in answers[0]["rows"] if row["gas"] == "CF4"]
    cf4, sf6 = answers[1]["rows"]
    assert ppm_s(cf4) / HOUR == approx(sum(months))
    assert answers[0]["total"]["co2e_kg"] == approx(answers[1]["total"]["co2e_kg"])
    return [*months, sf6["co2e_kg"] / sf6["mass_kg"]]


async def test_remembered_sums_follow_late_readings_corrections_and_edits(settings):
    async with site_at(settings) as api:
        await api.store(hour_of(JANUARY_S, 100), hour_of(FEBRUARY_S, 200), hour_of(0, 400))
        assert await by_month(api) == approx([100, 200, 23500])
        assert api.gateway.settled_sums

        await api.store(hour_of(JANUARY_S + HOUR, 50))
        assert await by_month(api) == approx([150, 200, 23500])

        doubled = await correct(api, "scale", FEBRUARY_S, FEBRUARY_S + 1800, factor=2)
        assert await by_month(api) == approx([150, 300, 23500])
        await undo(api, doubled)

        await edit(api, SITE + "[accounting]\ngwp = { SF6 = 1000 }", start=EDIT_S)
        later = 200 * 1770 / HOUR
        gwp = (23500 * (350 - later) + 1000 * later) / 350
        assert await by_month(api) == approx([150, 200, gwp])

        # The latest month is known for one answer alone.
        assert (await by_month(api, HOUR + 930))[2] == approx(400)
        await api.store(hour_of(HOUR, 3600))
        assert (await by_month(api, HOUR + 930))[2] == approx(400 + 930)
