"""The validity policy, the span intervals and the site's keys, with no server."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.messages.events import ValidityPeriod
from fabtir.messages.methods import Activation
from fabtir.site import load_site
from fabtir.site.instrument import Instrument
from fabtir.site.quality import Quality, QualityRules
from fabtir_calibrator.statistics import SpanLine
from fabtir_calibrator.validity import plans, policy, spans
from fabtir_calibrator.validity.policy import FOR_EVER, MarkedPeriod, Outcome

T0 = datetime(2026, 1, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)


def at(hour):
    return T0 + hour * HOUR


def hour_of(time):
    return (time - T0) / HOUR if time else None


def outcome(verdict, hour, series="cts", reach_back_h=100, since=None):
    consequence = {"pass": "none", "fail": "invalid", "overdue": "suspect"}[verdict]
    return Outcome(
        id=f"{series}{hour}",
        series=series,
        verdict=verdict,
        start=at(hour if since is None else since),
        end=at(hour),
        judged_at=at(hour),
        consequence=consequence,
        reach_back_s=3600 * reach_back_h,
    )


def ruling(state, start, end, made):
    until = FOR_EVER if end is None else at(end)
    return MarkedPeriod(at(start), until, state, "a ruling", at(made))


def periods(outcomes, *rulings):
    """The state, first hour and last hour of each period that is not valid."""
    marks = []
    for history in policy.histories(outcomes).values():
        marks += policy.marks_of(history)
    found = policy.periods([*marks, *rulings])
    return [(period.state, hour_of(period.start), hour_of(period.end)) for period in found]


def test_a_failure_holds_from_the_last_good_check_to_the_next():
    checks = [outcome("pass", 0), outcome("pass", 24), outcome("fail", 48), outcome("fail", 49)]
    assert periods(checks) == [("invalid", 24, None)]
    assert periods([*checks, outcome("pass", 50)]) == [("invalid", 24, 50)]


def test_the_reach_back_can_be_bounded_or_switched_off():
    assert periods([outcome("fail", 200)]) == [("invalid", 100, None)]
    checks = [outcome("pass", 0), outcome("fail", 48, reach_back_h=0)]
    assert periods(checks) == [("invalid", 48, None)]


def test_only_a_pass_of_the_same_series_ends_a_failure():
    checks = [
        outcome("pass", 0, "leak:a"),
        outcome("fail", 5, "leak:a"),
        outcome("pass", 6, "leak:b"),
    ]
    assert periods(checks) == [("invalid", 0, None)]


def test_overdue_is_forgotten_if_the_check_was_made_in_time_and_only_came_late():
    checks = [outcome("pass", 0), outcome("overdue", 26, since=0)]
    assert periods([*checks, outcome("pass", 30)]) == [("suspect", 26, 30)]
    assert periods([*checks, outcome("pass", 25)]) == []


def test_a_restored_period_survives_a_retry_but_not_a_new_failure():
    checks = [outcome("pass", 0), outcome("fail", 24), outcome("fail", 26)]
    restored = ruling("valid", 0, 10, made=25)
    assert periods(checks, restored) == [("invalid", 10, None)]
    new_failure = outcome("fail", 27, "zero", reach_back_h=27)
    state, start, _ = periods([*checks, new_failure], restored)[0]
    assert (state, start) == ("invalid", 0)


def test_a_pass_does_not_lift_what_a_person_invalidated():
    invalidated = ruling("invalid", 1, None, made=2)
    assert periods([outcome("pass", 9)], invalidated) == [("invalid", 1, None)]


_RULINGS = st.tuples(
    st.sampled_from(["invalid", "suspect", "valid"]), st.integers(0, 12), st.integers(1, 8)
)


@given(st.lists(_RULINGS, max_size=8))
def test_rulings_agree_with_painting_hours_one_by_one(drawn):
    expected = {}
    rulings = []
    for made, (state, start, length) in enumerate(drawn):
        rulings.append(ruling(state, start, start + length, made))
        for hour in range(start, start + length):
            outranked = state == "suspect" and expected.get(hour) == "invalid"
            if not outranked:
                expected[hour] = state

    found = periods([], *rulings)
    assert all(end <= next_start for (_, _, end), (_, next_start, _) in pairwise(found))
    painted = {}
    for state, start, end in found:
        painted |= dict.fromkeys(range(int(start), int(end)), state)
    assert painted == {hour: state for hour, state in expected.items() if state != "valid"}


def scales(readings, not_valid=(), activations=()):
    """From each span's hour, scale and version, each interval's two hours and two scales."""
    results = [
        spans.SpanResult(str(hour), at(hour), SpanLine(scale), version)
        for hour, scale, version in readings
    ]
    return [
        (
            hour_of(interval.start),
            hour_of(interval.end),
            round(interval.first.scale, 9),
            round(interval.last.scale, 9),
        )
        for interval in spans.intervals(results, not_valid, activations)
    ]


def test_a_span_read_during_a_fault_corrects_nothing_after_the_repair():
    fault = [ValidityPeriod(start=at(0), end=at(15), state="invalid", reason="cts")]
    readings = [(0, 1.0, "a"), (10, 1.087, "a")]
    assert scales(readings) == [(0, 10, 1.0, 1.087), (10, None, 1.087, 1.087)]
    assert scales(readings, fault) == [(0, 10, 1.0, 1.0), (10, None, 1.0, 1.0)]
    assert scales([*readings, (20, 1.02, "a")], fault) == [
        (0, 10, 1, 1.01),
        (10, 20, 1.01, 1.02),
        (20, None, 1.02, 1.02),
    ]


def test_a_scale_is_not_carried_into_another_method_version():
    activations = [Activation(start=at(-9), version="a"), Activation(start=at(4), version="b")]
    assert scales([(0, 1.1, "a"), (10, 1.0, "b")], (), activations) == [
        (0, 4, 1.1, 1.1),
        (10, None, 1.0, 1.0),
    ]


def test_an_instrument_can_have_limits_of_its_own():
    keys = {
        "cts": {"path_tolerance": 0.03, "scans": 5},
        "instrument": {"a": {"cts": {"path_tolerance": 0.1}}},
    }
    quality = tomlfile.validate(Quality, keys, "site.toml")
    own = quality.rules_for("a").cts
    assert (own.path_tolerance, own.scans) == (0.1, 5)
    common = quality.rules_for("b").cts
    assert (common.path_tolerance, common.scans) == (0.03, 5)

    out_of_range = {"instrument": {"a": {"cts": {"path_tolerance": 7}}}}
    with pytest.raises(InputError, match=r"instrument a: cts\.path_tolerance = 7"):
        tomlfile.validate(Quality, out_of_range, "site.toml")


def test_an_instrument_with_no_valves_has_no_schedule_unless_the_site_asks():
    cylinder = {"id": "c", "role": "cts", "ppm": {"C2H4": 100}}
    folder = Instrument(
        id="a", method="m", points=("p", "q"), driver={"kind": "folder"}, cylinder=[cylinder]
    )
    assert plans.scheduled(folder, QualityRules()) == {}
    assert list(plans.scheduled(folder, QualityRules(cts={"required": True}))) == ["cts"]
    simulated = folder.model_copy(update={"driver": {"kind": "simulator"}})
    series = list(plans.scheduled(simulated, QualityRules()))
    assert series == ["cts", "zero", "spectrometer", "leak:p", "leak:q"]


def test_limits_for_a_misspelt_instrument_are_refused(tmp_path):
    (tmp_path / "site.toml").write_text("[quality.instrument.ftir-9]\nretry_min = 5\n")
    with pytest.raises(InputError, match=r"quality\.instrument\.ftir-9: no"):
        load_site(tmp_path / "site.toml")
