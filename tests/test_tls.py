"""HTTPS on both ports, with certificates from a real authority of the test's own."""

import socket
import ssl
import subprocess

import pytest

from installing import require
from samples import usage


def issue(folder, name):
    """Writes server.pem and server.key, signed by ca.pem."""

    def openssl(words):
        new_key = "req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        subprocess.run([require("openssl"), *f"{new_key} {words}".split()], cwd=folder, check=True, capture_output=True)

    if not (folder / "ca.pem").exists():
        openssl("-subj /CN=authority -addext keyUsage=keyCertSign -keyout ca.key -out ca.pem")
    extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    openssl(f"-subj /CN={name} -CA ca.pem -CAkey ca.key {extensions} -keyout server.key -out server.pem")


def port_of(url):
    return int(url.rsplit(":", 1)[1])


def name_served(project, url):
    context = ssl.create_default_context(cafile=project.folder / "ca.pem")
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port_of(url))), server_hostname="127.0.0.1") as own:
        return own.getpeercert()["subject"][0][0][1]


@pytest.fixture
def secure(trained):
    issue(trained.folder, "first")
    server = trained.serve("--tls-cert", "server.pem", "--tls-key", "server.key")
    server.url, server.event_url = (url.replace("http:", "https:") for url in (server.url, server.event_url))
    server.session.verify = str(trained.folder / "ca.pem")
    return server.wait_for_model()


def test_every_port_serves_https(secure):
    secure.send(usage("view", "visitor", "c0"))
    assert secure.items(user="visitor")[0][0] == "c"
    assert "https://" in secure.program.log()


def test_reload_reads_renewed_files_and_keeps_the_old_ones_if_they_are_bad(trained, secure):
    def reload():
        return secure.session.post(f"{secure.url}/reload", params=secure.key)

    issue(trained.folder, "second")
    assert name_served(trained, secure.url) == "first"
    assert reload().ok
    assert [name_served(trained, url) for url in (secure.url, secure.event_url)] == ["second"] * 2
    (trained.folder / "server.pem").write_text("half written")
    refused = reload()
    assert not refused.ok and "server.pem" in refused.text
    assert name_served(trained, secure.url) == "second"


def test_slow_and_plain_clients_hold_up_nobody(secure):
    stalled = [socket.create_connection(("127.0.0.1", port_of(secure.url))) for _ in range(50)]
    for at, connection in enumerate(stalled):
        connection.sendall([b"", b"\x16\x03\x01\x02\x00\x01", b"GET / HTTP/1.1\r\n\r\n"][at % 3])
    secure.session.close()
    assert secure.session.get(f"{secure.url}/healthz", timeout=5).ok
    for connection in stalled:
        connection.close()


@pytest.mark.parametrize(
    ("certificate", "key", "named"),
    [
        ("missing.pem", "server.key", "cannot read --tls-cert missing.pem"),
        ("server.pem", "missing.key", "cannot read --tls-key missing.key"),
        ("server.key", "server.key", "--tls-cert server.key holds no certificate"),
        ("server.pem", "server.pem", "--tls-key server.pem holds no private key"),
        ("server.pem", "ca.key", "--tls-key ca.key is not the key"),
        ("server.pem", None, "--tls-key"),
    ],
)
def test_a_bad_file_is_named(trained, certificate, key, named):
    issue(trained.folder, "first")
    message = trained.refusal("--tls-cert", certificate, *(["--tls-key", key] if key else []), program="serving")
    assert named in message and (trained.folder / "server.key").read_text().splitlines()[1] not in message
