"""Real servers on loopback, for tests, benchmarks and trying things out.

services.py start NAME [--port N] [--version V]
services.py stop NAME
"""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import databases
import object_stores
from installing import require
from servers import CACHE, NOBODY, Service, free_port, is_listening, launch, remove

SEARCH_VERSIONS = {"elasticsearch": "8.19.0", "opensearch": "2.19.6"}


def download(artifact: str) -> Path:
    """A Maven artifact, given as group:name:version:type."""
    _, name, version, kind = artifact.split(":")
    file = CACHE / "downloads" / f"{name}-{version}.{kind}"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            copy = ["dependency:copy", f"-Dartifact={artifact}", f"-DoutputDirectory={folder}"]
            subprocess.run([require("mvn"), "-B", "-q", *copy], check=True, cwd=folder)
            (Path(folder) / file.name).rename(file)
    return file


def java_environment() -> dict[str, str]:
    home = str(require("java").resolve().parent.parent)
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
    port = port or free_port()
    version = version or SEARCH_VERSIONS[name]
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
    service = launch([home / "bin" / name, *flags], folder, port, java_environment(), user)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("name", choices=[*SEARCH_VERSIONS, *object_stores.KINDS, *databases.ALL_NAMES])
    parser.add_argument("--port", type=int)
    parser.add_argument("--version")
    args = parser.parse_args()
    record = CACHE / f"{args.name}.json"
    if record.exists():
        running = json.loads(record.read_text())
        # After a reboot the number may be another process's.
        if Path(f"/proc/{running['pid']}/cwd").resolve().is_relative_to(running["folder"]):
            remove(running["pid"], Path(running["folder"]))
        record.unlink()
    if args.action == "stop":
        return
    if kind := object_stores.KINDS.get(args.name):
        service = kind.start(args.port or kind.usual_port)
        print("export", *(f"{name}={value}" for name, value in kind.environment(service.url).items()))
        print(f"# {kind.scheme}://{object_stores.BUCKET} is ready")
    elif args.name in databases.ALL_NAMES:
        database = databases.start(args.name, args.port or (5432 if args.name == "postgresql" else 3306))
        service = database.service
        print("export", *(f"{name}={shlex.quote(value)}" for name, value in database.environment().items()))
        print(f"# {database.url()} is ready. Fill it with: {shlex.join(database.client())}")
    else:
        service = start_search(args.name, args.port or 9200, args.version)
        print(service.url)
    CACHE.mkdir(parents=True, exist_ok=True)
    record.write_text(json.dumps({"pid": service.process.pid, "folder": str(service.folder)}))


if __name__ == "__main__":
    main()
