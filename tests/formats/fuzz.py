"""Fuzzes the readers of spectra, tables and TOML with atheris. It is run on its own, outside CI.

    python -m tests.formats.fuzz [--seconds 90] [--folder build/fuzz] [TARGET...]

Any input must be read or raise `InputError`, within the limits below and with no warning. One that
does not is saved in the target's folder, beside the corpus that the next run carries on from.
"""

import argparse
import contextlib
import hashlib
import importlib
import resource
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

from tests.formats import fuzz_results

TARGETS = (
    *("mks", "perkinelmer", "agilent", "toml", "spc", "opus", "omnic"),
    *("jcamp", "columns", "lblrtm", "hitran", "npy", "gasmet", "results"),
)
MAX_INPUT_BYTES = 8192
MAX_SECONDS_AN_INPUT = 20  # instrumented code is many times slower
MAX_GROWTH_BYTES = 512 * 2**20  # of the address space; 8 million points take 64 MiB an array
INSTRUMENTED = ["fabtir.formats", "fabtir.config", "fabtir.text", "brukeropus"]
FINDINGS = ("failure-*", "crash-*", "timeout-*", "oom-*")


def seeds():
    """Small valid files, by target."""
    from tests.formats import samples, test_choice, test_times
    from tests.formats.test_damage import FILES, SETTINGS

    line = " 21 2349.123456 3.500E-18 2.000E+02.07000.090  100.00000.75-.002000"
    wave = samples.BURST[224:290]
    return {
        "mks": [samples.mks_lab(step=samples.MKS_STEP, igram=wave, igrambkg=wave, sbeam=wave)],
        "perkinelmer": [FILES["perkinelmer"]],
        "agilent": [samples.agilent()],
        "toml": [SETTINGS, b'[[a.driver]]\nfile = ["b\\new"]\n"c" = { d = "C:\\\\e" } # f\n'],
        "spc": [
            *(FILES[kind] for kind in ("spc", "spc with axes", "old spc")),
            samples.mks_export(samples.Y, 2500, samples.MKS_STEP),
            test_times.spc_series(4, [(0, 1), (1, 2)]),
        ],
        "opus": [FILES["opus"], test_choice.opus(), test_times.opus_series()],
        "omnic": [FILES["omnic"], samples.omnic(samples.omnic_member(), samples.omnic_member())],
        "jcamp": [
            FILES["jcamp"],
            samples.jcamp("1000 1 2", 2, 1000, 1001, LONGDATE="2025/03/13 08:00", PRESSURE="1 atm"),
            samples.jcamp("1000, 1\n1001, 2", 2, 1000, 1001, form="XYPOINTS=(XY..XY)"),
        ],
        "columns": [FILES["text"], samples.shimadzu(), b'a;"b c";%T\n1000,5;2;3\n1001,5;2;4\n'],
        "lblrtm": [samples.cross_section()],
        "hitran": [
            (line.ljust(160) + "\n").encode(),
            b"2,1,2349.1,3.5E-18,200,0.07,0.09,100,0.75,-0.002\n",
        ],
        "npy": [FILES["npy"]],
        "gasmet": [FILES["gasmet"]],
        "results": fuzz_results.SEEDS,
    }


def reader_of(target):
    """A function that takes bytes through the target, as far as a user's file would go."""
    import numpy as np

    from fabtir.config import tomlfile
    from fabtir.formats import Hints
    from fabtir.formats.notices import choice_notice

    if target == "results":
        return fuzz_results.reader()
    if target == "toml":
        return lambda data: tomlfile.parse(data, "f")
    module = importlib.import_module(f"fabtir.formats.{target}")

    def read(data):
        if not module.detect(data):
            return
        with np.errstate(all="ignore"):  # as in `detection.parse`
            document = module.parse(data, Hints())
        assert len(document.times) in (0, len(document.scans))
        if len(document.scans):
            document.scans[-1]  # a NumPy file's are read only now
        choice_notice(document, Hints())

    return read


def limit_memory():
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    limit = pages * resource.getpagesize() + MAX_GROWTH_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def fuzz(target, folder, seconds):
    """Fuzz one target. libFuzzer ends the process when the time is up."""
    import atheris

    with atheris.instrument_imports(include=INSTRUMENTED):
        read = reader_of(target)
    from fabtir.errors import InputError

    corpus = folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(seeds()[target]):
        read(seed)
        (corpus / f"seed-{index}").write_bytes(seed)

    def try_input(data):
        try:
            with contextlib.suppress(InputError):
                read(data)
        except Exception as error:
            # One input is kept for each place that fails, and the search goes on.
            frames = traceback.extract_tb(error.__traceback__)
            place = repr([(frame.name, frame.lineno) for frame in frames])
            path = folder / f"failure-{hashlib.sha256(place.encode()).hexdigest()[:8]}"
            if not path.exists():
                path.write_bytes(data)
                traceback.print_exc()

    options = {
        "max_total_time": seconds,
        "max_len": MAX_INPUT_BYTES,
        "timeout": MAX_SECONDS_AN_INPUT,
        "artifact_prefix": f"{folder}/",
    }
    warnings.simplefilter("error")
    limit_memory()
    flags = [f"-{name}={value}" for name, value in options.items()]
    atheris.Setup([sys.argv[0], str(corpus), *flags], try_input)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=90, help="for each target")
    parser.add_argument("--folder", type=Path, default=Path("build/fuzz"))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        return fuzz(args.targets[0], args.folder, args.seconds)

    has_failed = False
    for target in args.targets or TARGETS:
        folder = args.folder / target
        folder.mkdir(parents=True, exist_ok=True)
        for pattern in FINDINGS:
            for path in folder.glob(pattern):
                path.rename(folder / "corpus" / path.name)  # so that it is tried again
        command = [sys.executable, "-m", __spec__.name, "--child", target]
        command += ["--seconds", str(args.seconds), "--folder", str(folder)]
        with (folder / "log").open("wb") as log:
            status = subprocess.run(command, stdout=log, stderr=log, check=False).returncode
        found = [path.name for pattern in FINDINGS for path in folder.glob(pattern)]
        last_line = (folder / "log").read_text(errors="replace").splitlines()[-1]
        print(f"{target}: {last_line}; {', '.join(found) or 'nothing found'}", flush=True)
        has_failed |= bool(status or found)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
