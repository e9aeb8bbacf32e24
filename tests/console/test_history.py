from datetime import UTC, datetime, timedelta

from fabtir_cli.demo.progress import HistoryProgress, plan_history
from tests.stack.process import fabtir


def test_the_history_ends_before_the_first_start_and_is_planned_only_once(tmp_path):
    plan_history(tmp_path, 24)
    first = HistoryProgress.read(tmp_path)
    assert first.end <= datetime.now(UTC)
    assert (first.end - first.start, first.done) == (timedelta(hours=24), False)
    (tmp_path / "postgres").mkdir()
    plan_history(tmp_path, 48)
    assert HistoryProgress.read(tmp_path) == first


def test_a_history_past_the_limit_is_refused(tmp_path):
    done = fabtir("demo", "--data-dir", tmp_path / "demo", "--history-hours", 1e6)
    assert done.returncode == 1
    assert "from 0 to 744" in done.stderr
