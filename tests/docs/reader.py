"""Follows a page as a reader would: saves its files, types its commands and runs its Python."""

import contextlib
import glob
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from fabtir_cli.main import main
from tests.docs import pages
from tests.stack.process import launch
from tests.support import require_program

_FILE = re.compile(r"# (add to )?([\w-]+\.(?:toml|py))\n")
_DEFINITION = re.compile(r"(export )?\w+=|\w+\(\) \{")
_EXAMPLE_URL = "http://127.0.0.1:8000"


class Reader(contextlib.ExitStack):
    """A reader who works in the current folder.

    `fabtir` runs in this process, since starting it a hundred times takes minutes.
    """

    def __init__(self, stack=None):
        super().__init__()
        self.stack = stack
        self.said = {}  # the latest output of each command
        self.names = {}  # what the page's Python has defined
        self._transcript = ""
        self._definitions = []

    def follow(self, page, *, skip=(), failing=(), before=None, copy=None):
        """Do what a page says, in order.

        `skip`, `failing` and the keys of `before` are how commands begin. `failing` ones must end
        with status 1. `copy` maps a placeholder, such as ID, to the pattern that finds its value in
        what was printed last.
        """
        for language, text in pages.blocks(page):
            if file := _FILE.match(text):
                with Path(file[2]).open("a" if file[1] else "w", encoding="utf-8") as saved:
                    saved.write(text)
            elif language == "python":
                self._record(
                    "python", lambda text=text: exec(compile(text, page, "exec"), self.names)
                )
            elif language == "sh":
                for line in (line for line in pages.lines(text) if not line.startswith(skip)):
                    for start, prepare in (before or {}).items():
                        if line.startswith(start):
                            prepare()
                    self.type(line, status=int(line.startswith(failing)), copy=copy)

    def type(self, line, status=0, copy=None):
        typed = line
        for placeholder, pattern in (copy or {}).items():
            if re.search(rf"\b{placeholder}\b", line):
                typed = re.sub(
                    rf"\b{placeholder}\b", re.findall(pattern, self._transcript)[-1], typed
                )
        if _EXAMPLE_URL in line:
            typed = typed.replace(_EXAMPLE_URL, self.stack.state.url)
        assert (self._record(line, lambda: self._run(typed)) or 0) == status, (
            f"{typed}\n{self.said[line]}"
        )
        return self.said[line]

    def output(self, start):
        return next(text for line, text in reversed(self.said.items()) if line.startswith(start))

    def _record(self, name, work):
        output = io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            outcome = work()
        self.said[name] = output.getvalue()
        self._transcript += output.getvalue()
        print(f"$ {name}\n{output.getvalue()[:3000]}")
        return outcome

    def _run(self, line):
        if _DEFINITION.match(line):
            return self._definitions.append(line)
        match [name for word in shlex.split(line) for name in _expand(word)]:
            case ["cd", folder]:
                return self.enter_context(contextlib.chdir(folder))
            case ["mkdir", folder]:
                return Path(folder).mkdir()
            case ["python", script]:
                return exec(compile(Path(script).read_text(encoding="utf-8"), script, "exec"), {})
            case ["fabtir", "up", *arguments]:
                self.stack = self.enter_context(
                    launch(Path("fabtir-data").absolute(), "up", *arguments)
                )
                return print(self.stack.output)
            case ["fabtir", *arguments, ">", target]:
                with (
                    Path(target).open("w", encoding="utf-8") as file,
                    contextlib.redirect_stdout(file),
                ):
                    return main(arguments)
            case ["fabtir", *arguments]:
                return main(arguments)
        return self._bash(line)

    def _bash(self, line):
        require_program("curl")
        script = "\n".join([*self._definitions, line])
        environment = os.environ | {"no_proxy": "127.0.0.1"}
        done = subprocess.run(
            [require_program("bash"), "-ec", script],
            capture_output=True,
            text=True,
            env=environment,
        )
        sys.stdout.write(done.stdout + done.stderr)
        return done.returncode


def _expand(word):
    return (sorted(glob.glob(word)) if "*" in word else None) or [word]  # noqa: PTH207
