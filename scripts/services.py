"""Real servers on loopback, for tests, benchmarks and trying things out.

services.py start elasticsearch|opensearch|s3 [--port N] [--version V]
services.py stop elasticsearch|opensearch|s3
"""

import argparse
import contextlib
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import boto3
import botocore.config

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "crossrec"
SEARCH_VERSIONS = {"elasticsearch": "8.19.0", "opensearch": "2.19.6"}
S3_KEY, S3_SECRET, S3_BUCKET = "test", "testsecret", "shop"
NOBODY = 65534
START_SECONDS = 240
T = TypeVar("T")

# Below the range that the system hands to outgoing connections, so that a free port stays free.
# The tests' two workers take the even and the odd ones.
_worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_ports = (20000 + 2 * ((os.getpid() * 97 + step) % 6000) + _worker % 2 for step in itertools.count())


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_port() -> int:
    for port in _ports:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("the ports never end")


def wait_until(check: Callable[[], T], what: str, seconds: float = 30, pause: float = 0.03) -> T:
    deadline = time.monotonic() + seconds
    while not (result := check()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(pause)
    return result


def download(artifact: str) -> Path:
    """A Maven artifact, given as group:name:version:type."""
    _, name, version, kind = artifact.split(":")
    file = CACHE / "downloads" / f"{name}-{version}.{kind}"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            copy = ["mvn", "-B", "-q", "dependency:copy", f"-Dartifact={artifact}", f"-DoutputDirectory={folder}"]
            subprocess.run(copy, check=True, cwd=folder)
            (Path(folder) / file.name).rename(file)
    return file


@dataclass
class Service:
    process: subprocess.Popen[bytes]
    folder: Path
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def wait_for(self, is_ready: Callable[[], bool]) -> "Service":
        try:
            wait_until(lambda: self.process.poll() is not None or is_ready(), "the server to start", START_SECONDS)
            if self.process.poll() is not None:
                raise RuntimeError(f"the server ended:\n{self.log()[-3000:]}")
        except BaseException:
            self.stop()
            raise
        return self

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    def stop(self) -> None:
        _remove(self.process.pid, self.folder)
        self.process.wait()


def _remove(group: int, folder: Path) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(group, signal.SIGKILL)
    shutil.rmtree(folder, ignore_errors=True)


def _launch(command: Sequence[object], folder: Path, port: int, env: dict[str, str], user: int | None) -> Service:
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd=folder,
            env=os.environ | env,
            user=user,
            group=user,
            start_new_session=True,
        )
    return Service(process, folder, port)


def java_environment() -> dict[str, str]:
    home = str(Path(shutil.which("java") or "java").resolve().parent.parent)
    heap = "-Xms2g -Xmx2g"
    homes = {name: os.environ.get(name, home) for name in ("ES_JAVA_HOME", "OPENSEARCH_JAVA_HOME")}
    return homes | {"ES_JAVA_OPTS": heap, "OPENSEARCH_JAVA_OPTS": heap}


def start_search(
    name: str,
    port: int | None = None,
    version: str | None = None,
    settings: dict[str, str] | None = None,
    prepare: Callable[[Path], None] | None = None,
) -> Service:
    """The maker's own minimal build. Elasticsearch 9 needs ES_JAVA_HOME to name Java 21 or later."""
    port, version = port or free_port(), version or SEARCH_VERSIONS[name]
    folder = Path(tempfile.mkdtemp(prefix=f"crossrec-{name}-"))
    with zipfile.ZipFile(download(f"org.{name}.distribution.integ-test-zip:{name}:{version}:zip")) as archive:
        archive.extractall(folder)
    home = folder / f"{name}-{version}"
    for program in (home / "bin").iterdir():
        program.chmod(0o755)
    defaults = {
        "network.host": "127.0.0.1",
        "http.port": port,
        "transport.port": free_port(),
        "discovery.type": "single-node",
        "cluster.routing.allocation.disk.threshold_enabled": "false",
    }
    if name == "opensearch":
        _add_rank_features(home, version)
    else:
        defaults["xpack.security.enabled"] = "false"
    if prepare:
        prepare(home)
    # Neither server runs as root.
    user = NOBODY if os.geteuid() == 0 else None
    if user:
        for path in [folder, *folder.rglob("*")]:
            os.chown(path, user, user)
    flags = [f"-E{key}={value}" for key, value in (defaults | (settings or {})).items()]
    service = _launch([home / "bin" / name, *flags], folder, port, java_environment(), user)
    return service.wait_for(lambda: is_listening(port) and "indices into cluster_state" in service.log())


def _add_rank_features(home: Path, version: str) -> None:
    """It is a standard module that the minimal build leaves out."""
    module = home / "modules" / "mapper-extras"
    module.mkdir(parents=True)
    shutil.copy(download(f"org.opensearch.plugin:mapper-extras-client:{version}:jar"), module)
    descriptor = {
        "name": "mapper-extras",
        "description": "rank_features",
        "version": version,
        "opensearch.version": version,
        "java.version": "11",
        "classname": "org.opensearch.index.mapper.MapperExtrasPlugin",
    }
    (module / "plugin-descriptor.properties").write_text("".join(f"{k}={v}\n" for k, v in descriptor.items()))


def s3_environment(url: str) -> dict[str, str]:
    return {"AWS_ENDPOINT_URL": url, "AWS_ACCESS_KEY_ID": S3_KEY, "AWS_SECRET_ACCESS_KEY": S3_SECRET}


def s3_client(url: str) -> "botocore.client.BaseClient":
    config = botocore.config.Config(retries={"max_attempts": 0}, read_timeout=20, proxies={})
    return boto3.client(
        "s3", "us-east-1", endpoint_url=url, aws_access_key_id=S3_KEY, aws_secret_access_key=S3_SECRET, config=config
    )


def start_s3(port: int | None = None) -> Service:
    """SeaweedFS, with one bucket. Left to its defaults, it would listen on an outside address and send telemetry."""
    port, folder = port or free_port(), Path(tempfile.mkdtemp(prefix="crossrec-s3-"))
    identity = {
        "name": "test",
        "credentials": [{"accessKey": S3_KEY, "secretKey": S3_SECRET}],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    inner = ["master.port", "volume.port", "filer.port"]
    flags = {name: free_port() for name in [*inner, *(f"{name}.grpc" for name in [*inner, "s3.port"])]} | {
        "dir": folder,
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 256,
        "volume.max": 128,
        "s3": "true",
        "s3.config": "s3.json",
        "s3.port": port,
        "s3.port.iceberg": 0,
        "s3.port.lance": 0,
    }
    weed = Path(sys.executable).with_name("weed")
    service = _launch([weed, "server", *(f"-{key}={value}" for key, value in flags.items())], folder, port, {}, None)

    def takes_a_file() -> bool:
        client = s3_client(service.url)
        try:
            if not client.list_buckets()["Buckets"]:
                client.create_bucket(Bucket=S3_BUCKET)
            client.put_object(Bucket=S3_BUCKET, Key="_ready", Body=b"x" * 4096)
        except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError):
            return False
        return True

    return service.wait_for(lambda: is_listening(port) and takes_a_file())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("name", choices=[*SEARCH_VERSIONS, "s3"])
    parser.add_argument("--port", type=int)
    parser.add_argument("--version")
    args = parser.parse_args()
    record = CACHE / f"{args.name}.json"
    if record.exists():
        running = json.loads(record.read_text())
        # After a reboot the number may be another process's.
        if Path(f"/proc/{running['pid']}/cwd").resolve().is_relative_to(running["folder"]):
            _remove(running["pid"], Path(running["folder"]))
        record.unlink()
    if args.action == "stop":
        return
    if args.name == "s3":
        service = start_s3(args.port or 8333)
        print("export", *(f"{name}={value}" for name, value in s3_environment(service.url).items()))
        print(f"# s3://{S3_BUCKET} is ready")
    else:
        service = start_search(args.name, args.port or 9200, args.version)
        print(service.url)
    CACHE.mkdir(parents=True, exist_ok=True)
    record.write_text(json.dumps({"pid": service.process.pid, "folder": str(service.folder)}))


if __name__ == "__main__":
    main()
