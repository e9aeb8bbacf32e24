"""Builds every image that the tests run, from Debian's packages and PyPI. None is pulled.

The mirror, the index and their certificates are those that this machine's apt and pip use.
"""

import ast
import functools
import json
import os
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import certifi

from fabtir_cli.embedded.nats import nats_server_path
from tests.containers.engine import DOMAIN, ROOT, compose_command, docker, run

RELEASE_COMMIT = "8def914"  # 0.1.0

_RECIPES = Path(__file__).parent / "stand-ins"
# For each stand-in: Debian's release, how much of it, and one more package.
_ROOTS = {
    "python": ("bookworm", "minbase", "python3-venv,ca-certificates"),
    "nats": ("trixie", "extract", "busybox-static"),
    "timescaledb": ("trixie", "essential", "postgresql-17-timescaledb"),
}


@functools.cache
def build():
    """Build what is missing or out of date, and give each image by its service, or as `fabtir`."""
    with ThreadPoolExecutor() as pool:
        images = {name: pool.submit(stand_in, name) for name in ("nats", "timescaledb")}
        images["fabtir"] = pool.submit(fabtir)
    return {name: image.result() for name, image in images.items()}


def fabtir(checkout=ROOT, tag="checkout"):
    """The image of a checkout's own Dockerfile, by its id: another run may take over its name."""
    name = _build(f"fabtir:{tag}", checkout, "deploy/Dockerfile", BASE=stand_in("python"))
    return docker("inspect", "--format={{.Id}}", name).strip()


def check_out_release(folder):
    folder.mkdir()
    archive = run("git", "archive", RELEASE_COMMIT, cwd=ROOT, text=False)
    run("tar", "--extract", cwd=folder, input=archive, text=False)
    return folder


@functools.cache
def stand_in(name):
    with tempfile.TemporaryDirectory() as temporary:
        context = Path(shutil.copytree(_RECIPES, temporary, dirs_exist_ok=True))
        shutil.copy(nats_server_path(), context / "nats-server")
        _copy_pip_settings(context)
        return _build(f"{name}:stand-in", context, f"{name}.Dockerfile", ROOT=_root(*_ROOTS[name]))


def _build(name, context, recipe, **arguments):
    """By Compose, which brings BuildKit with it. Docker's older builder is far slower."""
    image = f"{DOMAIN}/{name}"
    how = {"context": str(context), "dockerfile": recipe, "args": arguments}
    project = {"name": "fabtir-test", "services": {"image": {"image": image, "build": how}}}
    run(
        *compose_command(),
        "--file=-",
        f"--env-file={os.devnull}",
        "build",
        input=json.dumps(project),
    )
    return image


def _root(release, variant, packages):
    image = f"{DOMAIN}/debian:{release}-{variant}-{packages.replace(',', '-')}"
    if not docker("images", "--quiet", image):
        with tempfile.TemporaryDirectory() as temporary:
            archive = Path(temporary) / "root.tar"
            options = [f"--variant={variant}", f"--include={packages}"]
            options += ["--aptopt=/etc/apt/apt.conf.d/" + path.name for path in _apt_settings()]
            run("mmdebstrap", *options, "--dpkgopt=force-unsafe-io", release, archive, _mirror())
            docker("import", archive, image)
    return image


def _apt_settings():
    """The files that say how this machine's apt reaches its mirror."""
    paths = sorted(Path("/etc/apt/apt.conf.d").iterdir())
    return [path for path in paths if "Acquire::" in path.read_text()]


def _mirror():
    wanted = ("Label: Debian", "Created-By: Packages")
    mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()
    assert mirrors, "apt knows no Debian mirror; run apt-get update"
    return mirrors[0]


def _copy_pip_settings(context):
    settings = {}
    # Sorted backwards, so that variables (":env:") come last and win, as they do in pip.
    for line in sorted(run(sys.executable, "-m", "pip", "config", "list").splitlines())[::-1]:
        key, _, value = line.partition("=")
        settings[key.rpartition(".")[2]] = ast.literal_eval(value)
    shutil.copy(settings.get("cert", certifi.where()), context / "pip-ca.pem")
    kept = ("index-url", "extra-index-url", "trusted-host", "proxy", "timeout", "default-timeout")
    lines = [f"{key} = {settings[key]}" for key in kept if key in settings]
    (context / "pip.conf").write_text("\n".join(["[global]", "cert = /etc/pip-ca.pem", *lines]))
