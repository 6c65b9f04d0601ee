"""PostgreSQL, MariaDB and MySQL on loopback. Each has a database `shop`, and a user `reader` with a password."""

import os
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from installing import require
from servers import NOBODY, Service, free_port, is_listening, launch

PASSWORD = "p@ss/w:rd#1"
NAMES = ["postgresql", "mariadb"]
# MySQL needs micromamba, so only the tests of types and connections start it.
ALL_NAMES = [*NAMES, "mysql"]


@dataclass
class Database:
    name: str
    service: Service

    @property
    def is_postgres(self) -> bool:
        return self.name == "postgresql"

    @property
    def system_database(self) -> str:
        return "postgres" if self.is_postgres else "mysql"

    def url(self, database: str = "shop", user: str = "reader") -> str:
        return f"{'postgresql' if self.is_postgres else 'mysql'}://{user}@127.0.0.1:{self.service.port}/{database}"

    def environment(self) -> dict[str, str]:
        return {"PGPASSWORD" if self.is_postgres else "MYSQL_PWD": PASSWORD}

    def client(self, database: str = "shop") -> list[str]:
        """The command of the database's own client, as its administrator."""
        folder = self.service.folder
        port = self.service.port
        if self.is_postgres:
            return ["psql", "-XqAt", "-v", "ON_ERROR_STOP=1", f"host={folder} port={port} user=admin dbname={database}"]
        return [
            str(require("mysql")) if self.name == "mysql" else "mariadb",
            "--no-defaults",
            "-NB",
            "-u",
            "root",
            "--default-character-set=utf8mb4",
            "-S",
            f"{folder}/socket",
            database,
        ]

    def run(self, sql: str, database: str = "shop") -> str:
        done = subprocess.run(self.client(database), input=sql, text=True, capture_output=True)
        if done.returncode != 0:
            raise RuntimeError(done.stderr)
        return done.stdout.strip()

    def answers(self) -> bool:
        done = subprocess.run(self.client(self.system_database), input=b"SELECT 1", capture_output=True)
        return done.returncode == 0

    def create(self, database: str) -> None:
        """The reader may write too, so that only Crossrec's own care keeps the data safe."""
        grant = "" if self.is_postgres else f"GRANT ALL ON {database}.* TO reader@'127.0.0.1';"
        self.run(f"CREATE DATABASE {database}; {grant}", self.system_database)


def _prepare(command: Sequence[object], folder: Path, user: int | None) -> None:
    subprocess.run([str(word) for word in command], cwd=folder, user=user, group=user, check=True, capture_output=True)


def _make_certificates(folder: Path, user: int | None, is_version_1: bool) -> None:
    """An authority in ca.pem, and its certificate for the name localhost."""
    openssl = require("openssl")
    new = [openssl, "req", "-newkey", "rsa:2048", "-nodes"]
    authority = ["-x509", "-days", "30", "-subj", "/CN=Test authority", "-keyout", "ca.key", "-out", "ca.pem"]
    _prepare([*new, *authority], folder, user)
    _prepare([*new, "-subj", "/CN=localhost", "-keyout", "server.key", "-out", "server.csr"], folder, user)
    sign = ["-in", "server.csr", "-days", "30", "-CA", "ca.pem", "-CAkey", "ca.key", "-out", "server.pem"]
    if not is_version_1:
        uses = ["-addext", "subjectAltName=DNS:localhost", "-addext", "basicConstraints=critical,CA:FALSE"]
        _prepare([openssl, "req", "-x509", *sign, *uses], folder, user)
    # From 3.2 on, OpenSSL writes version 1 only when it is told to.
    elif "-x509v1" in subprocess.getoutput(f"{openssl} req -help"):
        _prepare([openssl, "req", "-x509v1", *sign], folder, user)
    else:
        _prepare([openssl, "x509", "-req", "-set_serial", "1", *sign], folder, user)


def start(name: str, port: int | None = None, tls: bool = True, certificate_version: int = 3) -> Database:
    port = port or free_port()
    folder = Path(tempfile.mkdtemp(prefix=f"crossrec-{name}-"))
    # No server runs as root.
    user = NOBODY if os.geteuid() == 0 else None
    if user:
        os.chown(folder, user, user)
    _make_certificates(folder, user, certificate_version == 1)
    certificate = folder / "server.pem"
    key = folder / "server.key"
    command = list[object]()
    shared = ["--no-defaults", f"--datadir={folder}/data", f"--tmpdir={folder}"]
    serving = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket", "--skip-name-resolve"]
    serving += ["--default-time-zone=+09:00", "--character-set-server=utf8mb4"]
    reader = f"CREATE USER reader@'127.0.0.1' IDENTIFIED BY '{PASSWORD}'"
    # The servers' own zone is not UTC, as at most shops.
    if name == "postgresql":
        access = ["-U", "admin", "--auth-local=trust", "--auth-host=scram-sha-256"]
        _prepare([require("initdb"), "-D", "data", "-E", "UTF8", "--no-locale", "--no-sync", *access], folder, user)
        settings = [f"ssl={tls}", f"ssl_cert_file={certificate}", f"ssl_key_file={key}", "timezone=Asia/Tokyo"]
        command += [require("postgres"), "-D", "data", "-F", "-h", "127.0.0.1", "-p", port, "-k", folder]
        command += [f"--{setting}" for setting in settings]
        reader = f"CREATE USER reader SUPERUSER PASSWORD '{PASSWORD}'"
    elif name == "mysql":
        # The program lies in the cache, which only its owner may reach, so it gives up root's rights by itself.
        command += [require("mysqld"), *shared, *(["--user=nobody"] if user else [])]
        user = None
        _prepare([*command, "--initialize-insecure"], folder, user)
        # It keeps the certificates that it has made for itself, which name no host. Their authority is data/ca.pem.
        command += [*serving, "--collation-server=utf8mb4_0900_ai_ci", "--mysqlx=off", "--skip-log-bin"]
        command += [] if tls else ["--tls-version="]
    else:
        _prepare([require("mariadb-install-db"), *shared, "--auth-root-authentication-method=normal"], folder, user)
        command += [require("mariadbd"), *shared, *serving]
        command += [f"--ssl-cert={certificate}", f"--ssl-key={key}"] if tls else ["--skip-ssl"]
    service = launch(command, folder, port, {}, user)
    database = Database(name, service)
    service.wait_for(lambda: is_listening(port) and database.answers())
    database.run(reader, database.system_database)
    database.create("shop")
    return database
