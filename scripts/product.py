"""Drives the real programs, for tests and benchmarks."""

import json
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests

from installing import require
from servers import free_port, is_listening, wait_until

ROOT = Path(__file__).resolve().parent.parent
BIN = Path(os.environ.get("CROSSREC_BIN", ROOT / "target" / "release")).resolve()
KEY = "s3cret-key"
Json = dict[str, Any]


def clean_environment() -> dict[str, str]:
    """Without the caller's own credentials and endpoints, which nothing here may reach."""
    clouds = (
        "AWS_",
        "AZURE_",
        "GOOGLE_",
        "STORAGE_EMULATOR",
        "IDENTITY_",
        "CROSSREC_AWS",
        "CROSSREC_AZURE",
        "CROSSREC_GOOGLE",
    )
    foreign = (*clouds, "ES_", "CROSSREC_ACCESS", "RUST_", "PG", "MYSQL_")
    own = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    return own | {"AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull}


def http() -> requests.Session:
    session = requests.Session()
    session.trust_env = False
    return session


@dataclass
class Measured:
    seconds: float
    peak_megabytes: float
    timed_out: bool


def measure(
    command: Sequence[object], folder: Path, limit: float = 3600, env: dict[str, str] | None = None
) -> Measured:
    """The wall time and peak resident memory of a command that must succeed, unless it passes the limit."""
    with tempfile.TemporaryFile() as output, tempfile.NamedTemporaryFile("r") as peak:
        # GNU time is small. A child of this process would start from this process's own peak.
        timed = [str(require("time")), "-f", "%M", "-o", peak.name]
        timed += ["timeout", "-k", "5", str(limit), *map(str, command)]
        started = time.monotonic()
        environment = clean_environment() | (env or {})
        status = subprocess.run(timed, cwd=folder, stdout=output, stderr=output, env=environment).returncode
        seconds = time.monotonic() - started
        if status != 0 and seconds < limit:
            output.seek(0)
            raise RuntimeError(f"{command} failed:\n{output.read().decode(errors='replace')[-3000:]}")
        return Measured(seconds, int(peak.read().split()[-1]) / 1024, status != 0)


class Process:
    """A program in the background, with its output in a file."""

    def __init__(self, command: Sequence[object], folder: Path, env: dict[str, str]) -> None:
        handle, name = tempfile.mkstemp(".log", dir=folder)
        self.log_file = Path(name)
        self.process = subprocess.Popen(
            [str(word) for word in command], cwd=folder, env=env, stdout=handle, stderr=handle
        )
        os.close(handle)

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def is_running(self) -> bool:
        return self.process.poll() is None

    def wait(self, seconds: float = 120) -> int:
        return self.process.wait(seconds)

    def wait_for_log(self, text: str) -> None:
        """Looks often, because a stage may last only milliseconds."""
        wait_until(lambda: text in self.log(), f"{text!r} in the log", 120, pause=0.001)

    def wait_for_stage(self, stage: str) -> None:
        self.wait_for_log(f"{stage} ...")

    def wait_for_port(self, port: int) -> None:
        wait_until(lambda: not self.is_running() or is_listening(port), f"port {port}", 60)
        if not self.is_running():
            raise RuntimeError(self.log())

    def stop(self, how: signal.Signals = signal.SIGKILL) -> int:
        self.process.send_signal(how)
        return self.wait()

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


class Server:
    def __init__(self, project: "Project", *flags: object, key: str | None = KEY, wrapper: Sequence[str] = ()) -> None:
        port = free_port()
        event_port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.event_url = f"http://127.0.0.1:{event_port}"
        self.session = http()
        self.key = {"accessKey": key}
        keys = ["--access-key", key] if key else []
        if "://" in project.top.get("storage", {}).get("events", "") and "--wal-dir" not in flags:
            flags = (*flags, "--wal-dir", "data/wal")
        self.program = project.start(
            "serving", "--port", port, "--event-port", event_port, *keys, *flags, wrapper=wrapper
        )
        self.program.wait_for_port(port)

    def ask(self, query: Json) -> requests.Response:
        return self.session.post(f"{self.url}/queries.json", json=query, timeout=60)

    def query(self, **query: Any) -> Json:
        response = self.ask(query)
        if response.status_code != 200:
            raise RuntimeError(f"{response.status_code}: {response.text}")
        return response.json()

    def items(self, **query: Any) -> list[str]:
        return [result["item"] for result in self.query(**query)["itemScores"]]

    def events(self, method: str, path: str, body: object = None, **parameters: Any) -> requests.Response:
        return self.session.request(method, self.event_url + path, params=self.key | parameters, json=body, timeout=60)

    def send(self, event: Json) -> str:
        response = self.events("POST", "/events.json", event)
        if response.status_code != 201:
            raise RuntimeError(f"{response.status_code}: {response.text}")
        return response.json()["eventId"]

    def flush(self) -> None:
        self.events("POST", "/flush").raise_for_status()

    def history(self, user: str) -> list[tuple[str, str]]:
        """The user's newest events and targets, as a query sees them."""
        reply = self.session.get(f"{self.url}/playground/users.json", params=self.key | {"user": user}, timeout=60)
        return [(entry["event"], entry["id"]) for entry in reply.json()["history"]]

    def metrics(self) -> str:
        return self.session.get(f"{self.url}/metrics", timeout=60).text

    def model(self) -> str | None:
        return self.session.get(f"{self.url}/readyz", timeout=60).json().get("model")

    def wait_for_model(self, version: str | None = None, seconds: float = 60) -> "Server":
        wait_until(lambda: self.model() == version if version else self.model(), "the model to be served", seconds)
        return self


class Project:
    """A folder with an engine.json."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.env = clean_environment()
        self.event_folder = folder / "data/app/events"
        self.model_folder = folder / "data/app/model"
        self.started: list[Process] = []
        self.top: Json = {}

    def configure(self, names: Sequence[str], source: Json | None = None, name: str = "ur", **params: Any) -> "Project":
        algorithm = {"name": name, "params": ({"eventNames": list(names)} if names else {}) | params}
        config = {"datasource": {"params": {"appName": "app"} | (source or {})}, "algorithms": [algorithm]}
        (self.folder / "engine.json").write_text(json.dumps(config | self.top))
        return self

    def run(
        self, program: str, *args: object, status: int | None = 0, stdin: str = ""
    ) -> subprocess.CompletedProcess[str]:
        command = [str(BIN / program), *map(str, args)]
        done = subprocess.run(
            command,
            cwd=self.folder,
            env=self.env,
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=1800,
        )
        if status is not None and done.returncode != status:
            raise RuntimeError(
                f"{command} gave {done.returncode}, not {status}:\n{done.stdout[-2000:]}{done.stderr[-3000:]}"
            )
        return done

    def trainer(self, *args: object) -> str:
        """Its standard output, then its standard error."""
        done = self.run("trainer", *args)
        return done.stdout + done.stderr

    def refusal(self, *args: object, program: str = "trainer") -> str:
        return self.run(program, *args, status=2).stderr

    def json(self, *args: object) -> Json:
        return json.loads(self.run("trainer", *args, "--json").stdout)

    def start(self, program: str, *args: object, wrapper: Sequence[str] = ()) -> Process:
        self.started.append(Process([*wrapper, BIN / program, *args], self.folder, self.env))
        return self.started[-1]

    def serve(self, *flags: object, poll: float = 0.1, flush: float = 0.2, **options: Any) -> Server:
        return Server(self, "--poll-interval", poll, "--flush-interval", flush, *flags, **options)

    def add(self, events: Iterable[Json]) -> "Project":
        self.run("trainer", "import", "-", stdin="".join(json.dumps(event) + "\n" for event in events))
        return self

    def train(self, *flags: object) -> str:
        """Returns the new model's version."""
        lines = self.run("trainer", *flags).stdout.splitlines()
        return next(line for line in lines if line.startswith("model ")).rsplit("/", 1)[1]

    def export(self) -> list[Json]:
        return [json.loads(line) for line in self.run("trainer", "export").stdout.split("\n") if line]

    def sql(self, query: str) -> list[Json]:
        lines = self.run("trainer", "sql", "--format", "json", query).stdout.split("\n")
        return [json.loads(line) for line in lines if line]

    def answers(self, queries: Iterable[Json], *flags: object) -> list[Json]:
        lines = self.run(
            "serving", *flags, "query", stdin="".join(json.dumps(query) + "\n" for query in queries)
        ).stdout
        return [json.loads(line) for line in lines.split("\n") if line]

    def items(self, **query: Any) -> list[str]:
        return [result["item"] for result in self.answers([query])[0]["itemScores"]]

    def current(self) -> Path:
        return self.model_folder / json.loads((self.model_folder / "current.json").read_text())["version"]

    def manifest(self) -> Json:
        return json.loads((self.current() / "manifest.json").read_text())

    def fingerprint(self) -> list[Json]:
        """Equal for equal models, however their rows are cut into files."""
        row = "concat_ws('|', item, indicator, correlator, cooccurrences, llr, weight)"
        digit = f"ascii(substr(md5({row}), 1, 1)) * 65536 + ascii(substr(md5({row}), 2, 1)) * 256"
        return self.sql(f"SELECT count(*) AS n, sum(CAST({digit} AS BIGINT)) AS digest FROM correlators")

    def close(self) -> None:
        for process in self.started:
            process.stop()


class Cluster:
    """A scheduler and its executors."""

    def __init__(self, project: Project, executors: int, threads: int = 1) -> None:
        self.project = project
        self.port = free_port()
        self.threads = threads
        self.url = f"df://127.0.0.1:{self.port}"
        self.scheduler = project.start("trainer", "scheduler", "--port", self.port)
        self.scheduler.wait_for_port(self.port)
        self.executors = [self.add_executor() for _ in range(executors)]

    def executor_command(self) -> list[object]:
        return [
            "executor",
            "--scheduler",
            self.url,
            "--port",
            free_port(),
            "--grpc-port",
            free_port(),
            "--threads",
            self.threads,
        ]

    def executor_count(self) -> int:
        return len(http().get(f"http://127.0.0.1:{self.port}/crossrec/status", timeout=10).json()["executors"])

    def wait_for_executors(self, count: int) -> None:
        wait_until(lambda: self.executor_count() == count, f"{count} executors")

    def add_executor(self, wrapper: Sequence[str] = ()) -> Process:
        before = self.executor_count()
        executor = self.project.start("trainer", *self.executor_command(), wrapper=wrapper)
        self.wait_for_executors(before + 1)
        return executor
