"""Which of a folder's files are samples, and what became of each of the others."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath

from fabtir.errors import InputError
from fabtir.formats import Document, read
from fabtir.formats.results import is_results_table
from fabtir.timing import names
from fabtir_acquirer.drivers.files import folder_and_pattern, listing
from fabtir_cli.campaign.plan import REPORT_NAME, Campaign, Source

SAMPLE = "sample"
BACKGROUND = "background"
CHECK = "check"
OTHER = "not data"
LEFT_OUT = "left out"
A_COPY = "the same measurement as another file, which is counted"

_MAX_NAMED = 5  # a note counts the rest; the report lists them all
_LEAST_COMMON = 4  # files of one format
_TABLE_HEAD_BYTES = 2**16
_NOT_DATA = re.compile(
    r"(^|/)(readme|notes?\b)[^/]*$|\.(md|toml|pdf|docx?|pptx?|html?|json|xml|ini|png|jpe?g|py)$"
)
# What a word in a file's name says that it holds.
_ROLE_WORDS = {
    BACKGROUND: re.compile(r"backgr\w*|bkg\w*|bg|bck|bckg\w*"),
    "CTS": re.compile(r"(pre|post)?cts\w*"),
    "zero": re.compile(r"(pre|post)?zero\w*|blank"),
    "spike": re.compile(r"(un)?spike\w*"),
    "calibration": re.compile(r"span|cal|calib\w*|ref|reference"),
}


class Inventory:
    """A source's files by name, each with its use.

    Attributes:
        causes: Why each file that is left out is.
        sha256: Of each file that holds data; None if it cannot be read.
    """

    def __init__(self, campaign: Campaign, source: Source) -> None:
        path = campaign.resolve(source.path)
        self._hints = source.hints
        self.folder, self.pattern = path, source.pattern
        if not path.is_dir():
            self.folder, self.pattern = folder_and_pattern(path)
        listed = []
        if self.folder.is_dir():
            listed = list(listing(self.folder, self.pattern, subfolders=source.subfolders))
        if not listed:
            raise InputError(_why_no_files(path, source))
        self.modified_s = {file.name: file.status.st_mtime for file in listed}
        self.uses = dict.fromkeys(sorted(self.modified_s, key=names.sort_key), SAMPLE)
        self.causes: dict[str, str] = {}
        self._set_aside_known(campaign, source)
        self._set_aside_by_name()
        self.sha256 = {name: self._digest(name) for name, use in self.uses.items() if use != OTHER}
        self._set_aside_copies()
        self._set_aside_exports()

    def named(self, use: str) -> list[str]:
        """The files that have this use, in the order of their names."""
        return [name for name, own in self.uses.items() if own == use]

    def leave_out(self, name: str, cause: str) -> None:
        self.uses[name] = LEFT_OUT
        self.causes[name] = cause

    def first_sample(self, candidates: Iterable[str]) -> tuple[str, Document] | None:
        """The first of these files that can be read and holds a scan."""
        for name in candidates:
            try:
                document = read(self.folder / name, self._hints)
            except InputError:
                continue
            if document.scans:
                return name, document
        return None

    def typical_sample(self) -> tuple[str, Document] | None:
        """One that shows how the samples are timed. Of common formats, one with times is chosen."""
        of_suffix = defaultdict(list)
        for name in self.named(SAMPLE):
            of_suffix[_suffix(name)].append(name)
        found: list[tuple[str, Document]] = []
        for files in sorted(of_suffix.values(), key=len, reverse=True):
            if found and len(files) < _LEAST_COMMON:
                break
            middle = len(files) // 2  # the odd ones tend to come first or last
            if sample := self.first_sample(files[middle:] + files[:middle]):
                found.append(sample)
        return max(found, key=lambda sample: sample[1].acquired_at is not None, default=None)

    def is_table(self, name: str) -> bool:
        """Whether a file is a vendor's table of concentrations."""
        try:
            with (self.folder / name).open("rb") as file:
                return is_results_table(file.read(_TABLE_HEAD_BYTES))
        except (OSError, InputError):
            return False

    def notes(self) -> Iterator[str]:
        """A sentence for each cause for which files were left out, the commonest first."""
        by_cause = defaultdict(list)
        for name, cause in self.causes.items():
            by_cause[cause].append(name)
        ranked = sorted(by_cause.items(), key=lambda item: -len(item[1]))
        for cause, files in ranked[: 2 * _MAX_NAMED]:
            yield f"Left out {some(files)}: {cause}."
        if rest := [name for _, files in ranked[2 * _MAX_NAMED :] for name in files]:
            yield f"Left out {some(rest)}, for causes that the list of files gives."

    def _set_aside_known(self, campaign: Campaign, source: Source) -> None:
        """The campaign's own inputs and outputs, and documents."""
        known: dict[Path | None, str] = {campaign.runs.file: OTHER}
        for each in campaign.sources.values():
            known[each.flow_table.file if each.flow_table else None] = OTHER
            known[each.background] = BACKGROUND
        uses = {campaign.resolve(path): use for path, use in known.items() if path}
        for check in campaign.checks:
            for pattern in (check.files, check.spiked, check.unspiked):
                uses |= dict.fromkeys(matching(campaign, pattern) if pattern else (), CHECK)
            for path in matching(campaign, check.background) if check.background else ():
                # The samples may need the same one.
                uses.setdefault(path, BACKGROUND if BACKGROUND in _roles(path.name) else CHECK)
        if source.background:
            uses[campaign.resolve(source.background)] = BACKGROUND
        for name in self.uses:
            if _NOT_DATA.search(name.casefold()) or REPORT_NAME in name:
                self.uses[name] = OTHER
            else:
                self.uses[name] = uses.get((self.folder / name).resolve(), SAMPLE)

    def _set_aside_by_name(self) -> None:
        """Those named as a background or a check. A word that all the samples bear says nothing."""
        roles = {name: _roles(name) - _roles(self.pattern) for name in self.named(SAMPLE)}
        plain = [name for name, own in roles.items() if not own]
        counts = Counter(role for own in roles.values() for role in own if role != BACKGROUND)
        if counts and not self.first_sample(plain) and not any(map(self.is_table, plain)):
            commonest = counts.most_common(1)[0][0]
            roles = {name: own - {commonest} for name, own in roles.items()}
        for name, own in roles.items():
            if BACKGROUND in own:
                self.uses[name] = BACKGROUND
            elif own:
                cause = f"named as {min(own)} gas, so no sample; a [[check]] can judge such files"
                self.leave_out(name, cause)

    def _digest(self, name: str) -> str | None:
        try:
            with (self.folder / name).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return None

    def _set_aside_copies(self) -> None:
        """The driver would count whichever came first, even `scan_3 - Copy`."""
        stems = Counter(names.stem(name) for name in self.named(SAMPLE))
        originals: dict[str | None, str] = {}
        for name in sorted(self.named(SAMPLE), key=lambda name: -stems[names.stem(name)]):
            original = originals.setdefault(self.sha256[name] or name, name)
            if names.stem(original) != names.stem(name):
                self.leave_out(name, A_COPY)

    def _set_aside_exports(self) -> None:
        """Of files that differ only in their suffix, keep the format that says the most."""
        twins = defaultdict(list)
        for name in self.named(SAMPLE):
            twins[_without_format(name)].append(name)
        groups = [group for group in twins.values() if len(group) > 1]
        of_suffix = defaultdict(list)
        for name in (name for group in groups for name in group):
            of_suffix[_suffix(name)].append(name)
        worth = {suffix: self._worth(files) for suffix, files in of_suffix.items()}
        for group in groups:
            best = max(group, key=lambda name: worth[_suffix(name)])
            for name in group:
                if name != best and worth[_suffix(name)]:
                    self.leave_out(name, "an export of the file of that name in another format")

    def _worth(self, files: Sequence[str]) -> tuple[bool, ...]:
        """What one of these files holds, as a key to rank formats by. Empty if it is no scan."""
        found = self.first_sample(files[:_MAX_NAMED])
        if not found:
            return ()
        document = found[1]
        is_timed = document.acquired_at is not None
        return is_timed, document.time_step_s <= 1, document.background is not None


def matching(campaign: Campaign, path: Path) -> list[Path]:
    """The files that a path stands for: a folder's, or those that fit its last part."""
    whole = campaign.resolve(path)
    folder, pattern = (whole, "*") if whole.is_dir() else folder_and_pattern(whole)
    found = [file.name for file in listing(folder, pattern)] if folder.is_dir() else []
    if not found:
        raise InputError(f"{whole}: there is no such file")
    return [(folder / name).resolve() for name in sorted(found, key=names.sort_key)]


def some(items: Sequence[str]) -> str:
    """The first few, and a count of the rest."""
    shown = ", ".join(items[:_MAX_NAMED])
    return f"{shown} and {len(items) - _MAX_NAMED:,} more" if len(items) > _MAX_NAMED else shown


def _why_no_files(path: Path, source: Source) -> str:
    if not path.is_dir():
        return f"{path}: there is no such folder or file"
    if source.pattern != "*":
        return f"{path}: holds no file that fits the pattern {source.pattern!r}"
    return f"{path}: holds no file; for those in its subfolders, give --subfolders"


def _roles(name: str) -> set[str]:
    words = re.findall(r"[a-z]+", name.casefold())
    return {role for role, form in _ROLE_WORDS.items() if any(map(form.fullmatch, words))}


def _suffix(name: str) -> str:
    """The suffix that tells a file's format. OPUS numbers its files in that place."""
    suffix = PurePosixPath(name).suffix.casefold()
    return "" if suffix[1:].isdigit() else suffix


def _without_format(name: str) -> str:
    return name.casefold().removesuffix(_suffix(name)).removesuffix(".0")
