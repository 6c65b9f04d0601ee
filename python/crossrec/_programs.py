"""Runs the two programs, and turns their messages into exceptions, warnings and progress."""

import contextlib
import functools
import importlib.metadata
import json
import os
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import FrameType
from typing import IO, Any

# Work that is done sooner shows no progress.
QUIET_SECONDS = 1.5


class Error(Exception):
    """A program has refused its input, or has failed. The text is the program's own message.

    >>> try:
    ...     crossrec.fit(orders, user="shopper")
    ... except crossrec.Error as error:
    ...     "names no column" in str(error)
    True
    """

    __module__ = "crossrec"


def warn(messages: Iterable[str]) -> None:
    """Each warning points at the caller's own line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level = level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=level)


@functools.cache
def find(program: str) -> str:
    """The wheel's own copy comes first, since a notebook's PATH often lacks its environment."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("crossrec") or []:
            if file.name == program and Path(file.locate()).is_file():
                return os.path.abspath(file.locate())
    found = shutil.which(program, path=Path(__file__).parent.parent / "bin") or shutil.which(program)
    if not found:
        raise Error(f"the program {program} is missing; install the crossrec wheel again")
    return found


class Running:
    """A program, whose messages are read as they come."""

    def __init__(self, program: str, arguments: Sequence[object], folder: Path, stdout: int | IO[bytes]) -> None:
        # A program that is stopped cannot remove its own scratch files.
        self._scratch = tempfile.TemporaryDirectory(prefix="crossrec-")
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._failure: list[str] = []
        self.warnings: list[str] = []
        self.activity = "working"
        # In a session of its own it misses Ctrl-C, so that this module decides what that stops.
        self.process = subprocess.Popen(
            [find(program), *map(str, arguments), "--temp-dir", self._scratch.name],
            cwd=folder,
            env=os.environ | {"CROSSREC_MESSAGES": "json"},
            stdin=subprocess.PIPE,
            stdout=stdout,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        assert self.process.stderr
        with self.process.stderr as lines:
            for line in lines:
                self._lines.put(line)

    def has_ended_within(self, seconds: float | None) -> bool:
        """Also takes note of the messages so far."""
        self._reader.join(seconds)
        has_ended = not self._reader.is_alive()
        while not self._lines.empty():
            line = self._lines.get().decode(errors="replace")
            try:
                message = json.loads(line)
                level = message["level"]
                text = message["message"]
            except (ValueError, KeyError, TypeError):
                # Only a wrong flag or a crash is reported as plain text.
                level = "ERROR"
                text = line.rstrip()
            if level == "INFO":
                self.activity = text
            else:
                (self.warnings if level == "WARN" else self._failure).append(text)
        return has_ended

    def error(self) -> Error:
        self.has_ended_within(None)
        return Error("\n".join(self._failure) or f"the program ended with status {self.process.wait()}")

    def stop(self) -> None:
        """Both programs are safe to kill at any moment."""
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with contextlib.suppress(OSError):
                if pipe:
                    pipe.close()
        self._scratch.cleanup()


def trainer(arguments: Sequence[object], folder: Path, said: list[str] | None = None) -> bytes:
    """Runs a command to its end, and returns its output. Warnings are added to `said`, or else raised at once."""
    with tempfile.TemporaryFile() as output:
        run = Running("trainer", arguments, folder, output)
        started = time.monotonic()
        shown = ""
        try:
            while not run.has_ended_within(0.25):
                if (seconds := time.monotonic() - started) > QUIET_SECONDS:
                    shown = f"crossrec {arguments[0]}, {seconds:.0f} s: {run.activity}"[:78].ljust(len(shown))
                    print(f"\r{shown}", end="", file=sys.stderr, flush=True)
            if run.process.wait() != 0:
                raise run.error()
        finally:
            run.stop()
            if shown:
                print(f"\r{' ' * len(shown)}\r", end="", file=sys.stderr, flush=True)
        (warn if said is None else said.extend)(run.warnings)
        output.seek(0)
        return output.read()


class Answerer:
    """One `serving query` process. It ends when its input closes, so it cannot outlive the interpreter."""

    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._running: Running | None = None
        self._owner = os.getpid()

    def ask(self, config: Path, query: bytes) -> dict[str, Any]:
        with self._turn:
            # A forked child must not share its parent's pipes.
            if not self._running or self._owner != os.getpid() or self._running.process.poll() is not None:
                self.close()
                self._running = Running("serving", ["query", "--config", config], config.parent, subprocess.PIPE)
                self._owner = os.getpid()
            run = self._running
            assert run.process.stdin and run.process.stdout
            try:
                with contextlib.suppress(BrokenPipeError):
                    run.process.stdin.write(query + b"\n")
                    run.process.stdin.flush()
                if not (line := run.process.stdout.readline()):
                    raise run.error()
            except BaseException:
                # The answer may still come, and would be taken for the next query's.
                self.close()
                raise
            run.has_ended_within(0)
            said = run.warnings
            run.warnings = []
        answer: dict[str, Any] = json.loads(line)
        if "message" in answer:
            raise Error(answer["message"])
        warn(said)
        return answer

    def close(self) -> None:
        running = self._running
        self._running = None
        if running and self._owner == os.getpid():
            running.stop()
