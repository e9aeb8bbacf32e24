"""Judges a campaign's quality checks, by the calibrator's own rules."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path

from fabtir.analysis import Analyzer
from fabtir.analysis.pipeline import analyze_scan
from fabtir.errors import InputError
from fabtir.formats import Document, read
from fabtir.messages.checks import Figure
from fabtir.messages.results import Result
from fabtir.messages.scans import CheckTag, Scan
from fabtir.site.instrument import Cylinder
from fabtir.spectroscopy.data import Measurement
from fabtir.timing.timeline import Timeline
from fabtir_acquirer.drivers.files import read_background
from fabtir_calibrator.checks.evidence import CheckEvidence
from fabtir_calibrator.checks.verdicts import Judgement, judge
from fabtir_calibrator.validity import plans
from fabtir_cli.arguments.times import times_of_scans
from fabtir_cli.campaign.answer import CheckResult
from fabtir_cli.campaign.intake import Intake
from fabtir_cli.campaign.inventory import matching
from fabtir_cli.campaign.plan import Campaign, CheckFiles

_LEAST_SCANS = {"zero": 3, "spike": 2, "response": 1, "cts": 1, "leak": 1}  # in each step
_LEAST_RISE_SCANS = 8
_NO_TIME = datetime(2000, 1, 1, tzinfo=UTC)  # only a response needs its scans' times


def judge_checks(
    campaign: Campaign, place: str, intake: Intake, analyzer: Analyzer | None
) -> Iterator[CheckResult]:
    """The checks of one place's analyser, in the file's order. A CTS is held to the one before."""
    previous: dict[str, Sequence[Figure]] = {}
    for check in campaign.checks:
        if check.at != place:
            continue
        name = check.name or check.kind
        if analyzer is None:
            raise InputError(f"the check {name!r} needs a `method` to analyse its files with")
        reader = _CheckReader(campaign, check, intake, analyzer)
        try:
            judgement = reader.judge(previous.get(check.kind, ()))
        except InputError as error:
            judgement = Judgement("inconclusive", str(error))
        if judgement.verdict == "pass":
            previous[check.kind] = judgement.figures
        yield CheckResult(
            name=name,
            kind=check.kind,
            place=place,
            time=min(reader.times, default=None),
            files=[path.name for path in reader.paths],
            verdict=judgement.verdict,
            summary=judgement.summary,
            figures=list(judgement.figures),
        )


class _CheckReader:
    """Analyses the files of one check."""

    def __init__(
        self, campaign: Campaign, check: CheckFiles, intake: Intake, analyzer: Analyzer
    ) -> None:
        self._campaign = campaign
        self._check = check
        self._intake = intake
        self._analyzer = analyzer
        self._source = campaign.sources[check.at]
        self._read_background = lru_cache(maxsize=1)(read_background)
        self._prepare = lru_cache(maxsize=1)(analyzer.prepare_background)
        self.paths: list[Path] = []
        self.times: list[datetime] = []

    def judge(self, previous: Sequence[Figure]) -> Judgement:
        check = self._check
        patterns = {
            plans.ZERO if check.kind == "zero" else plans.DIRECT: check.files,
            plans.NATIVE: check.unspiked,
            plans.RISE if check.kind == "response" else plans.SPIKED: check.spiked,
        }
        steps = {label: self._step(label, path) for label, path in patterns.items() if path}
        if check.kind == "spike" and len(steps[plans.SPIKED]) != len(steps[plans.NATIVE]):
            raise InputError("a spike needs as many spiked scans as unspiked ones")
        cylinders = [Cylinder(id="cylinder", role="cts", ppm=check.ppm)] if check.ppm else []
        plan = plans.Plan(
            kind=check.kind,
            series=check.kind,
            steps=(),
            cylinders=tuple(cylinders),
            dilution=check.dilution or 1.0,
            pressure_kpa=None,
            rules=self._campaign.quality,
        )
        results = [result for step in steps.values() for result in step]
        return judge(CheckEvidence(plan, results, self._analyzer.method.definition, previous))

    def _step(self, label: str, pattern: Path) -> list[Result]:
        results: list[Result] = []
        times = []
        for path in matching(self._campaign, pattern):
            self.paths.append(path)
            document = read(path, self._source.hints)
            own_times = times_of_scans(document, path, self._campaign.timezone)
            for scan, time in zip(document.scans, own_times, strict=False):
                tag = CheckTag(id="check", step=label, index=len(results))
                results.append(self._analyse(scan, document, time or _NO_TIME, tag))
                times += [time] if time else []
        self.times += times
        least = _LEAST_RISE_SCANS if label == plans.RISE else _LEAST_SCANS[self._check.kind]
        if len(results) < least:
            raise InputError(f"{pattern} has {len(results)} scans, and the check needs {least}")
        if label != plans.RISE:
            return results
        if len(times) < len(results):
            raise InputError(f"{pattern} states no times, from which to take a response time")
        slots = Timeline(self._source.interval_s).place(times)
        timed = [
            result.model_copy(update={"start": slot.start, "end": slot.end})
            for result, slot in zip(results, slots, strict=True)
        ]
        return sorted(timed, key=lambda result: result.start)

    def _analyse(
        self, measurement: Measurement, document: Document, time: datetime, tag: CheckTag
    ) -> Result:
        background = document.background
        if self._check.background:
            path = self._campaign.resolve(self._check.background)
            background = self._read_background(path, self._source.hints)
        elif self._source.background or background is None:
            background = self._intake.background_at(time)
        scan = Scan.of(
            measurement,
            scan_id=f"{tag.step}-{tag.index}",
            instrument=self._check.at,
            method="campaign",
            purpose="cts",
            start=time - timedelta(seconds=1),
            end=time,
            cell=document.cell,
            check=tag,
        )
        prepared = self._prepare(background) if background else None
        return analyze_scan(self._analyzer, scan, prepared)[0]
