"""Writes a release's set of stored data, by running that release."""

import os
import shutil
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

import fabtir
from tests.compatibility.stored import (
    backlog,
    bench,
    contents,
    folders,
    history,
    messages,
    methods,
    streams,
)
from tests.compatibility.stored.processes import DATA_DIR, run, up
from tests.compatibility.stored.sets import CHECKSUMS, INPUTS, record, recorded, seal

_CHECKOUT = Path(__file__).parents[3]
_PRODUCT = ("shared", "services", "cli", "pyproject.toml", "constraints.txt")
_README = """\
# What fabtir {version} stored

Commit {commit} wrote these files, from the simulator and the built-in references.
Never change them: every later commit must open them whole.
The passwords and keys in them were generated for this set, and open nothing else.

| Path | Holds |
|---|---|
| `backup.zip` | The database of a small site |
| `bundles/` | Two of its points, for `fabtir verify` |
| `data-folder.tar.xz` | The site's whole folder, with messages waiting in NATS and in the spools |
| `spools.tar.xz` | The same, without PostgreSQL and NATS |
| `messages/` | An encoded message of each stored kind |
| `methods/` | Method files, their archives, and two references recorded from the simulator |
| `files/` | JCAMP-DX and SPC files with fabtir's settings |
| `sites/` | Site files |
| `expected/` | What the release itself found in all of these |

The data folder lacks its logs and `postmaster.opts`. Its streams' limit of 14 days was lifted, so
that the waiting messages last; the services restore the limit when they start.
"""


def write_set(stored: Path, commit: str = "HEAD") -> None:
    """Write a set into a new folder, whole or not at all."""
    if stored.exists():
        raise SystemExit(f"{stored} exists already, and a release's set is never rewritten")
    release = {"version": version("fabtir"), "commit": _installed_commit(commit)}
    os.environ["TZ"] = "UTC"  # a backup's times are written in the database server's zone
    with tempfile.TemporaryDirectory(prefix="fabtir-release-") as name:
        scratch = Path(name)
        draft = scratch / "stored"
        draft.mkdir()
        record(draft, "release", release | {"machine": folders.machine()})
        _write_files(draft, scratch)
        _write_site(draft, scratch / "site")
        _record_restarts(draft, scratch)
        (draft / "README.md").write_text(_README.format(**release), encoding="utf-8")
        seal(draft, draft / CHECKSUMS)
        shutil.copytree(draft, stored, copy_function=shutil.copyfile)


def _installed_commit(commit: str) -> str:
    """Give a commit's full name, if the product that runs is exactly that commit's."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=_CHECKOUT, text=True).strip()

    if not Path(fabtir.__file__).is_relative_to(_CHECKOUT):
        raise SystemExit(f"the installed fabtir is not the one in {_CHECKOUT}; run `make install`")
    changed = git("diff", "--name-only", commit, "--", *_PRODUCT)
    untracked = git("ls-files", "--others", "--exclude-standard", "--", *_PRODUCT)
    if changed or untracked:
        raise SystemExit(f"the product differs from {commit}:\n{changed or untracked}")
    return git("rev-parse", f"{commit}^{{commit}}")


def _write_files(stored: Path, scratch: Path) -> None:
    """Write what opens with no server: scan files, site files and methods."""
    shutil.copytree(INPUTS / "methods", stored / "methods")
    bench.write_files(stored, scratch / "bench")
    files = sorted((stored / "files").iterdir())
    record(stored, "scan-files", {path.name: contents.of_scan_file(path) for path in files})
    methods.write_archives(stored)

    sites = stored / "sites"
    sites.mkdir()
    shutil.copy(INPUTS / "site.toml", sites / "small.toml")
    shutil.copy(_CHECKOUT / "deploy" / "site" / "site.toml", sites / "deployed.toml")
    files = sorted(sites.iterdir())
    record(stored, "site-files", {path.name: contents.of_site_file(path) for path in files})


def _write_site(stored: Path, site: Path) -> None:
    """Write what a running site leaves: bundles, a backup, messages, spools and its folder."""
    scans, heartbeat = history.run_site(stored, site)
    run("backup", stored / "backup.zip", "--data-dir", site / DATA_DIR)
    sent = backlog.leave_in_nats(site, scans)
    messages.write_messages(stored, sent, heartbeat)
    backlog.leave_in_spools(site, scans)
    folders.pack(site, stored / "data-folder.tar.xz")
    folders.pack(site, stored / "spools.tar.xz", without=("*/postgres", "*/nats"))


def _record_restarts(stored: Path, scratch: Path) -> None:
    """Record how the release itself carries on from copies of its spools and its folder."""
    site = folders.unpack(stored / "spools.tar.xz", scratch / "spools")
    record(stored, "spools", backlog.sent_after_restart(site))

    site = folders.unpack(stored / "data-folder.tar.xz", scratch / "restarted")
    with streams.serve(site / DATA_DIR / "nats") as server:
        waiting = server.renew_waiting()
    dead_letters = len(recorded(stored, "answers")["dead-letters"]["items"]) + 1  # one is spooled
    with up(site) as api:
        arrived = backlog.arrived(api, backlog.READINGS, dead_letters)
    record(stored, "data-folder", {"waiting_in_nats": waiting, "arrived": arrived})
