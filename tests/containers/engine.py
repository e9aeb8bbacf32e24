"""Docker's commands, and whether this machine can run them."""

import contextlib
import functools
import io
import os
import shutil
import subprocess
import sys
import tarfile
import uuid
from pathlib import Path

from fabtir_cli.embedded.nats import nats_server_path

ROOT = Path(__file__).parents[2]
DOMAIN = "fabtir.invalid"  # of every image. No registry can have it, so none is ever pulled.


class CommandError(AssertionError):
    pass


def run(*command, text=True, **options):
    """A command's output. If it fails, the error has the end of what it said."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=text, check=False, **options)
    if done.returncode:
        raise CommandError(f"{' '.join(words)}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}")
    return done.stdout


def docker(*arguments, **options):
    return run("docker", *arguments, **options)


@functools.cache
def compose_command():
    """Compose 2, as Docker's plug-in or else from a Debian 13 root. `None` if there is neither."""
    commands = [("docker", "compose")]
    if trixie := os.environ.get("FABTIR_TEST_TRIXIE"):
        commands.append((f"{trixie}/usr/bin/docker-compose",))
    for command in commands:
        with contextlib.suppress(OSError, CommandError):
            run(*command, "version")
            return command
    return None


def obstacle():
    """Why the tests cannot run here. `None` if they can."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "these tests need root on Linux"
    for program in ("docker", "mmdebstrap", "nft", "nsenter", "prlimit"):
        if not shutil.which(program):
            return f"these tests need {program}"
    if not compose_command():
        return "these tests need Docker Compose 2, as `docker compose` or in FABTIR_TEST_TRIXIE"
    try:
        _run_a_container()
    except (CommandError, subprocess.TimeoutExpired) as error:
        return f"the Docker engine cannot run a container: {error}"
    return None


def _run_a_container():
    """On a network of its own, from an image that holds one static program."""
    name, archive = f"fabtir-probe-{uuid.uuid4().hex[:8]}", io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", dereference=True) as tar:
        tar.add(nats_server_path(), "program")
    ask = functools.partial(docker, text=False, timeout=60)
    with contextlib.ExitStack() as made:
        ask("import", "-", f"{DOMAIN}/{name}", input=archive.getvalue())
        made.callback(ask, "rmi", f"{DOMAIN}/{name}")
        ask("network", "create", name)
        made.callback(ask, "network", "rm", name)
        ask("run", "--rm", f"--network={name}", f"{DOMAIN}/{name}", "/program", "--version")
