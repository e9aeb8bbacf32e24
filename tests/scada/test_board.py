"""When a value stops being good, and which alarms bear on a point."""

from datetime import timedelta
from types import SimpleNamespace
from typing import get_args

import pytest

from fabtir.api.alarms import AlarmKind
from fabtir.clock import VirtualClock
from fabtir.errors import InputError
from fabtir.site.model import parse_site
from fabtir_gateway import board as boards
from fabtir_gateway.board import ALARM_BITS, UNKNOWN_ALARMS, Board, Place, Status
from fabtir_gateway.gases import Gases
from fabtir_gateway.scada.tags import values_of
from fabtir_gateway.storage.overlay import Overlay
from fabtir_gateway.storage.readings import to_reading
from fabtir_gateway.storage.rows import to_row
from tests.gateway.support import SITE, at, result

ONE_POINT = SITE.replace(
    '"etch-out", "cvd-out", "lab-out", "scrubber-in", "scrubber-out", "roof"', '"roof"'
)
POINTS = {
    "roof": SimpleNamespace(id="roof", abatement=None, instrument="ftir"),
    "scrubber-out": SimpleNamespace(id="scrubber-out", abatement="scrubber", instrument="other"),
}
CF4 = Place("roof", "CF4")


def board_with(sample, now_s, site_text=ONE_POINT, alarms=()):
    site = parse_site(site_text.encode(), "site.toml")
    row = to_row(sample, site.accounting, at(now_s))
    board = Board(VirtualClock(at(now_s)))
    board.refresh(site, POINTS, [to_reading(row, Overlay(), Gases(site.accounting))], alarms)
    return board


@pytest.mark.parametrize(
    ("site_text", "good_for_s"),
    [
        (ONE_POINT, 15 + 2 * 10),
        (SITE, 15 + 2 * 10 + 5 * (300 + 10) + 6 * 10),  # five other points have their turns
        (f"scada.stale_after_s = 5\n{SITE}", 5),
    ],
)
async def test_a_value_goes_stale_by_its_instrument_s_pace(site_text, good_for_s):
    board = board_with(result(0), 10, site_text)
    await board.clock.sleep(good_for_s)
    assert values_of(board, CF4)["ppm"] == 100
    await board.clock.sleep(1)
    values = values_of(board, CF4)
    assert (values["status"], values["ppm"], values["kg_per_h"]) == (Status.STALE, None, None)


async def test_a_clock_that_is_ahead_keeps_no_value_fresh():
    board = board_with(result(200), 0)
    await board.clock.sleep(36)
    assert values_of(board, CF4)["status"] == Status.STALE


def test_without_the_database_nothing_is_good_and_no_alarm_is_known_to_be_off(monkeypatch):
    board = board_with(result(0), 10)
    assert values_of(board, None)["alarms"] == 0
    monkeypatch.setattr(boards, "_BLIND_AFTER_S", -timedelta.resolution.total_seconds())
    for place in (None, Place("roof"), CF4):
        assert values_of(board, place)["status"] == Status.STALE
    for place in (None, Place("roof")):
        values = values_of(board, place)
        assert values["alarms"] == values["critical_alarms"] == UNKNOWN_ALARMS


def test_each_gas_has_its_own_status():
    gases = {
        "CF4": 100,
        "SF6": {"ppm": 5, "flags": ["saturated"]},
        "NF3": {"ppm": 7, "flags": ["no_convergence"]},
    }
    board = board_with(result(0, gases=gases), 10)
    found = [values_of(board, Place("roof", gas)) for gas in (*gases, "C2F6")]
    assert [(values["status"], values["ppm"]) for values in found] == [
        (Status.GOOD, 100),
        (Status.SUSPECT, 5),
        (Status.INVALID, None),
        (Status.NO_DATA, None),
    ]


def test_a_point_has_the_alarms_of_its_unit_its_instrument_and_the_pipeline():
    alarms = [
        SimpleNamespace(kind="dre", subject="scrubber", severity="critical"),
        SimpleNamespace(kind="silent", subject="ftir", severity="warning"),
        SimpleNamespace(kind="lag", subject="scans", severity="warning"),
        SimpleNamespace(kind="fault", subject="roof", severity="warning"),  # a namesake instrument
    ]
    board = board_with(result(0), 10, alarms=alarms)
    outlet = values_of(board, Place("scrubber-out"))
    assert (outlet["alarms"], outlet["critical_alarms"]) == (2**2 + 2**10, 2**2)
    assert values_of(board, Place("roof"))["alarms"] == 2**8 + 2**10
    assert values_of(board, Place("retired"))["alarms"] == UNKNOWN_ALARMS


def test_every_kind_of_alarm_has_a_bit():
    assert sorted(ALARM_BITS) == sorted(get_args(AlarmKind))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('host = "0.0.0.0"', "is not loopback"),
        ('host = "0.0.0.0", certificate = "c", private_key = "k"', "is not loopback"),
        ('username = "u", password = "p"', "needs a `certificate`"),
        ('certificate = "c"', "together"),
        ('certificate = "c", private_key = "k", username = "u"', "exactly one"),
    ],
)
def test_opc_ua_needs_a_certificate_and_a_login_off_loopback(keys, message):
    with pytest.raises(InputError, match=message):
        parse_site(f"scada.opcua = {{ {keys} }}".encode(), "site.toml")
