"""Installs an outside program when it is first needed, so that a test or a benchmark waits only for its own.

installing.py PROGRAM...
"""

import contextlib
import fcntl
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from servers import CACHE

DEBIAN_PACKAGES = {
    "cc": ["build-essential"],
    "chromium": ["chromium"],
    "curl": ["curl"],
    # From version 1.21 on, Go fetches the newer toolchain that a program asks for.
    "go": ["golang-go"],
    "initdb": ["postgresql"],
    "java": ["default-jdk-headless"],
    "javac": ["default-jdk-headless"],
    "mariadb-install-db": ["mariadb-server"],
    "mariadbd": ["mariadb-server"],
    # Maven alone would bring a `java` that cannot compile.
    "mvn": ["maven", "default-jdk-headless"],
    "npm": ["nodejs", "npm"],
    "openssl": ["openssl"],
    "postgres": ["postgresql"],
    "strip": ["binutils"],
    "systemd-analyze": ["systemd"],
    "time": ["time"],
    "wrk": ["wrk"],
}
# Debian has no MySQL, and gives the names of its programs to MariaDB's.
CONDA_PACKAGES = {"mysql": "mysql-client=8.4", "mysqld": "mysql-server=8.4"}


@contextlib.contextmanager
def lock(name: str) -> Iterator[None]:
    """Keeps the tests' workers from installing the same thing at once."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def require(program: str) -> Path:
    """Returns the program's path, after installing its packages if it is missing."""
    if package := CONDA_PACKAGES.get(program):
        return in_cache(package.replace("=", "-"), lambda home: _conda_install(package, home)) / "bin" / program
    packages = DEBIAN_PACKAGES[program]
    # The search takes the lock too, since a program appears before its package is set up.
    with lock("apt"):
        if not _find(program):
            _apt_install(packages)
        path = _find(program)
    if not path:
        raise RuntimeError(f"{program} is still missing after installing {' and '.join(packages)}")
    return path


def in_cache(name: str, install: Callable[[Path], None]) -> Path:
    """Returns a folder in the cache, which `install` fills the first time."""
    home = CACHE / name
    with lock(name):
        if not (home / "ready").exists():
            install(home)
            (home / "ready").touch()
    return home


def _find(program: str) -> Path | None:
    # Debian keeps the database servers off the path.
    postgres_folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    folders = [*os.get_exec_path(), *map(str, postgres_folders), "/usr/sbin"]
    found = shutil.which(program, path=os.pathsep.join(folders))
    return Path(found) if found else None


def _apt_install(packages: list[str]) -> None:
    if not shutil.which("apt-get"):
        raise RuntimeError(f"Please install what Debian calls {' and '.join(packages)}, and run this again.")
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    apt_get = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    subprocess.run([*apt_get, "update"], check=True, stdout=subprocess.DEVNULL)
    subprocess.run([*apt_get, "install", "-y", *packages], check=True, stdout=subprocess.DEVNULL)


def _conda_install(package: str, home: Path) -> None:
    if not shutil.which("micromamba"):
        raise RuntimeError(f"Please install micromamba, which fetches {package} from conda-forge, and run this again.")
    shutil.rmtree(home, ignore_errors=True)
    subprocess.run(["micromamba", "create", "-qy", "-p", str(home), "-c", "conda-forge", package], check=True)


if __name__ == "__main__":
    for wanted in sys.argv[1:]:
        require(wanted)
