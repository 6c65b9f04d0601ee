"""Real object stores on loopback: SeaweedFS and MinIO for S3, Azurite, and fake-gcs-server."""

import base64
import hashlib
import hmac
import json
import os
import shutil
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from email.utils import formatdate
from pathlib import Path

import boto3
import botocore.config

from installing import in_cache, require
from servers import Service, free_port, is_listening, launch

S3_KEY = "test"
S3_SECRET = "testsecret"
BUCKET = "shop"
AZURE_ACCOUNT = "crossrec"
AZURE_KEY = base64.b64encode(b"a key for tests").decode()
AZURITE_VERSION = "3.37.0"
FAKE_GCS_VERSION = "v1.56.1"
# Requests to loopback must not go through a proxy.
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def s3_environment(url: str) -> dict[str, str]:
    return {"AWS_ENDPOINT_URL": url, "AWS_ACCESS_KEY_ID": S3_KEY, "AWS_SECRET_ACCESS_KEY": S3_SECRET}


def s3_client(url: str, region: str = "us-east-1") -> "botocore.client.BaseClient":
    config = botocore.config.Config(retries={"max_attempts": 0}, read_timeout=20, proxies={})
    return boto3.client(
        "s3", region, endpoint_url=url, aws_access_key_id=S3_KEY, aws_secret_access_key=S3_SECRET, config=config
    )


def start_s3(port: int | None = None) -> Service:
    """SeaweedFS, with one bucket. Left to its defaults, it would listen on an outside address and send telemetry."""
    port = port or free_port()
    folder = Path(tempfile.mkdtemp(prefix="crossrec-s3-"))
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
    service = launch([weed, "server", *(f"-{key}={value}" for key, value in flags.items())], folder, port, {}, None)
    return _with_s3_bucket(service)


def _with_s3_bucket(service: Service, region: str = "us-east-1") -> Service:
    def takes_a_file() -> bool:
        client = s3_client(service.url, region)
        try:
            if not client.list_buckets()["Buckets"]:
                client.create_bucket(Bucket=BUCKET)
            client.put_object(Bucket=BUCKET, Key="_ready", Body=b"x" * 4096)
        except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError):
            return False
        return True

    return service.wait_for(lambda: is_listening(service.port) and takes_a_file())


def _install_minio(home: Path) -> None:
    """Debian has no package of MinIO, nor of micromamba."""
    if not shutil.which("micromamba"):
        raise RuntimeError(
            "Install micromamba, or put a `minio` program on the PATH; conda-forge's package is called minio-server."
        )
    command = ["micromamba", "create", "-y", "-q", "-c", "conda-forge", "minio-server", "-p", str(home)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def start_minio(port: int | None = None, region: str = "") -> Service:
    minio = shutil.which("minio") or in_cache("minio", _install_minio) / "bin/minio"
    port = port or free_port()
    folder = Path(tempfile.mkdtemp(prefix="crossrec-minio-"))
    settings = {
        "ROOT_USER": S3_KEY,
        "ROOT_PASSWORD": S3_SECRET,
        "UPDATE": "off",
        "BROWSER": "off",
        "SITE_REGION": region,
    }
    command = [minio, "server", "data", "--address", f"127.0.0.1:{port}", "--certs-dir", "certs"]
    service = launch(command, folder, port, {f"MINIO_{name}": value for name, value in settings.items()}, None)
    return _with_s3_bucket(service, region or "us-east-1")


def _install_azurite(home: Path) -> None:
    install = ["install", "--silent", "--no-audit", "--no-fund", f"azurite@{AZURITE_VERSION}"]
    subprocess.run([require("npm"), *install, "--prefix", home], check=True, stdout=subprocess.DEVNULL)


def start_azurite(port: int | None = None) -> Service:
    # Azurite runs on Node.js, which comes with npm.
    require("npm")
    azurite = in_cache(f"azurite-{AZURITE_VERSION}", _install_azurite) / "node_modules/.bin/azurite-blob"
    port = port or free_port()
    folder = Path(tempfile.mkdtemp(prefix="crossrec-azurite-"))
    flags = ["--blobHost", "127.0.0.1", "--blobPort", port, "--inMemoryPersistence", "--disableTelemetry", "--silent"]
    service = launch([azurite, *flags], folder, port, {"AZURITE_ACCOUNTS": f"{AZURE_ACCOUNT}:{AZURE_KEY}"}, None)
    service.wait_for(lambda: is_listening(port))
    headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2023-11-03"}
    lines = ["PUT", *[""] * 11, *(f"{name}:{value}" for name, value in headers.items())]
    signed = "\n".join([*lines, f"/{AZURE_ACCOUNT}/{AZURE_ACCOUNT}/{BUCKET}", "restype:container"]).encode()
    signature = base64.b64encode(hmac.digest(base64.b64decode(AZURE_KEY), signed, hashlib.sha256)).decode()
    headers["authorization"] = f"SharedKey {AZURE_ACCOUNT}:{signature}"
    url = f"{service.url}/{AZURE_ACCOUNT}/{BUCKET}?restype=container"
    DIRECT.open(urllib.request.Request(url, headers=headers, method="PUT"), timeout=60).close()
    return service


def azure_environment(url: str) -> dict[str, str]:
    settings = {"ACCOUNT_NAME": AZURE_ACCOUNT, "ACCOUNT_KEY": AZURE_KEY, "ENDPOINT": f"{url}/{AZURE_ACCOUNT}"}
    return {f"AZURE_STORAGE_{name}": value for name, value in settings.items()}


def _install_fake_gcs(home: Path) -> None:
    module = f"github.com/fsouza/fake-gcs-server@{FAKE_GCS_VERSION}"
    environment = os.environ | {"GOBIN": str(home)}
    subprocess.run([require("go"), "install", module], check=True, env=environment, stdout=subprocess.DEVNULL)


def start_fake_gcs(port: int | None = None) -> Service:
    server = in_cache(f"fake-gcs-server-{FAKE_GCS_VERSION}", _install_fake_gcs) / "fake-gcs-server"
    port = port or free_port()
    folder = Path(tempfile.mkdtemp(prefix="crossrec-gcs-"))
    (folder / "data" / BUCKET).mkdir(parents=True)
    flags = ["-scheme", "http", "-host", "127.0.0.1", "-port", port, "-public-host", "127.0.0.1", "-backend", "memory"]
    service = launch([server, *flags, "-data", "data", "-log-level", "error"], folder, port, {}, None)
    return service.wait_for(lambda: is_listening(port))


@dataclass
class Kind:
    scheme: str
    usual_port: int
    start: Callable[[int | None], Service]
    # This gives the variables that lead a program to the server at a URL.
    environment: Callable[[str], dict[str, str]]


KINDS = {
    "s3": Kind("s3", 8333, start_s3, s3_environment),
    "minio": Kind("s3", 9000, start_minio, s3_environment),
    "azurite": Kind("az", 10000, start_azurite, azure_environment),
    "gcs": Kind("gs", 4443, start_fake_gcs, lambda url: {"STORAGE_EMULATOR_HOST": url}),
}
