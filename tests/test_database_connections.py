"""How a source reaches its database: TLS, parameters, variables, secrets and the deadline."""

import contextlib
import socket
import subprocess

import pytest

import databases
from servers import free_port, wait_until
from syncing import bought, every_database, only_mysql_and_mariadb, only_postgres, with_sources

ONE_ROW = "SELECT 'ann' AS user_id, 'tea' AS item_id"
TLS_VERSIONS = {
    "postgresql": "SELECT version FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
    "mariadb": "SELECT variable_value FROM information_schema.session_status WHERE variable_name = 'Ssl_version'",
    "mysql": "SELECT variable_value FROM performance_schema.session_status WHERE variable_name = 'Ssl_version'",
}


def ask(project, server, parameters="", status=0, host="127.0.0.1", question=None):
    """What a dry run says, whose one item is the version of TLS or the answer to another question."""
    sql = f"SELECT 'u' AS user_id, concat('over ', ({question or TLS_VERSIONS[server.name]})) AS item_id"
    with_sources(project, {"url": f"{server.url().replace('127.0.0.1', host)}?{parameters}", "sql": sql})
    done = project.run("trainer", "sync", "--dry-run", status=status)
    return done.stdout + done.stderr


def authority_of(server):
    return server.service.folder / ("data/ca.pem" if server.name == "mysql" else "ca.pem")


@contextlib.contextmanager
def own_server(project, name, **options):
    server = databases.start(name, **options)
    project.env |= server.environment()
    try:
        yield server
    finally:
        server.service.stop()


@every_database
def test_tls_is_used_and_checked_as_the_url_asks(project, database):
    server = database.server
    authority = f"sslrootcert={authority_of(server)}"
    assert "over TLS" not in ask(project, server, "sslmode=disable")
    for parameters in ["", "sslmode=require", authority, f"sslmode=verify-ca&{authority}"]:
        assert "over TLS" in ask(project, server, parameters)
    assert "the TLS handshake failed" in ask(project, server, f"sslmode=verify-full&{authority}", 1)
    ask(project, server, "ssl-mode=VERIFY_IDENTITY", 1, "localhost")
    # The certificate that MySQL makes for itself names no host.
    ask(project, server, f"sslmode=verify-full&{authority}", int(server.name == "mysql"), "localhost")


@every_database
@pytest.mark.parametrize("mode", ["prefer", "require", "verify-ca"])
def test_a_certificate_from_another_authority_is_refused(project, database, database_servers, mode):
    other = authority_of(database_servers("mariadb" if database.is_postgres else "postgresql"))
    assert "the TLS handshake failed" in ask(project, database.server, f"sslmode={mode}&sslrootcert={other}", 1)


@pytest.mark.parametrize("database", databases.NAMES, indirect=True)
def test_the_systems_authorities_vouch_only_for_the_right_name(project, database):
    server = database.server
    project.env["SSL_CERT_FILE"] = str(authority_of(server))
    assert "over TLS" in ask(project, server, "sslrootcert=system", host="localhost")
    assert "not valid for name" in ask(project, server, "sslrootcert=system", 1)
    for mode in ["disable", "require", "verify-ca"]:
        assert "needs sslmode=verify-full" in ask(project, server, f"sslrootcert=system&sslmode={mode}", 2)


@pytest.mark.parametrize("name", databases.NAMES)
def test_a_server_without_tls_is_refused_if_the_url_requires_it(project, name):
    with own_server(project, name, tls=False) as server:
        assert "over TLS" not in ask(project, server)
        ask(project, server, "sslmode=require", 1)


def test_postgres_may_have_a_certificate_of_version_1_if_nothing_checks_it(project):
    with own_server(project, "postgresql", certificate_version=1) as server:
        assert "version 3" in ask(project, server, f"sslrootcert={authority_of(server)}", 1)
        for parameters in ["", "sslmode=require&channel_binding=require"]:
            assert "over TLSv1.3" in ask(project, server, parameters)
        server.run("ALTER SYSTEM SET ssl_max_protocol_version = 'TLSv1.2'; SELECT pg_reload_conf()")
        wait_until(lambda: "over TLSv1.2" in ask(project, server), "the older version of TLS")


def test_a_failed_handshake_does_not_fall_back_to_plain_text(project):
    with own_server(project, "mariadb", certificate_version=1) as server:
        said = ask(project, server, status=1)
        assert "version 3" in said and "sslmode=disable" in said
        assert "over TLS" not in ask(project, server, "sslmode=disable")


def test_channel_binding_keeps_the_password_from_a_server_that_asks_for_it(project):
    with own_server(project, "postgresql") as server:
        ask(project, server, "channel_binding=require")
        assert "channel binding" in ask(project, server, "channel_binding=require&sslmode=disable", 1)
        (server.service.folder / "data/pg_hba.conf").write_text("local all all trust\nhost all all all password\n")
        server.run("SELECT pg_reload_conf()")
        wait_until(lambda: "channel binding" in ask(project, server, "channel_binding=require", None), "a refusal")
        ask(project, server)
        project.env["PGCHANNELBINDING"] = "require"
        assert "channel binding" in ask(project, server, status=1)


@every_database
@pytest.mark.parametrize("parameter", ["tls=yes", "sslcert=my.pem", "gssencmode=require", "charset=latin1"])
def test_a_parameter_that_would_have_no_effect_is_refused(project, database, parameter):
    assert f'"{parameter.split("=")[0]}" is not supported' in ask(project, database.server, parameter, 2)


@only_postgres
def test_libpqs_parameters_take_effect(project, database):
    server = database.server
    parameters = "application_name=Ann's%20%5C&options=-c%20work_mem%3D77kB&gssencmode=disable"
    question = "current_setting('application_name') || current_setting('work_mem')"
    assert r"over Ann's \\77kB" in ask(project, server, parameters, question=question)
    assert "read only" in ask(project, server, "target_session_attrs=read-only", 1)
    assert "channel_binding" in ask(project, server, "channel_binding=maybe", 2)
    project.env["PGSSLCRL"] = "revoked.pem"
    assert "unset PGSSLCRL" in ask(project, server, status=2)


@only_mysql_and_mariadb
def test_a_socket_is_used_unless_the_url_requires_tls(project, database):
    database.run(f"CREATE USER IF NOT EXISTS reader@localhost IDENTIFIED BY '{databases.PASSWORD}'")
    database.run("GRANT SELECT ON shop.* TO reader@localhost")
    parameters = f"socket={database.server.service.folder}/socket&charset=utf8mb4"
    assert "over reader@localhost" in ask(project, database.server, parameters, question="current_user()")
    assert "not encrypted" in ask(project, database.server, f"{parameters}&sslmode=require", 2)


@every_database
def test_variables_give_what_the_url_leaves_out(project, database):
    database.run(f"CREATE TABLE orders AS {ONE_ROW}")
    port = str(database.server.service.port)
    if database.is_postgres:
        project.env |= {"PGHOST": "127.0.0.1", "PGPORT": port, "PGDATABASE": database.name, "PGUSER": "reader"}
        urls = ["postgresql://", "postgresql://reader@/"]
    else:
        project.env |= {"MYSQL_HOST": "127.0.0.1", "MYSQL_TCP_PORT": port}
        urls = [f"mysql://reader@/{database.name}"]
    for url in urls:
        with_sources(project, {"url": url, "sql": "SELECT * FROM orders"}).trainer("sync")
    project.env |= dict.fromkeys(["PGPORT", "MYSQL_TCP_PORT"], str(free_port())) | {"PGDATABASE": "other"}
    with_sources(project, {"url": database.url, "sql": "SELECT * FROM orders"}).trainer("sync")
    assert bought(project) == [("ann", "tea")]


@every_database
def test_a_password_comes_from_a_variable_and_reaches_no_file(project, database):
    project.env = {name: value for name, value in project.env.items() if value != databases.PASSWORD}
    said = with_sources(project, {"url": database.url, "sql": ONE_ROW}).run("trainer", "sync", status=1).stderr
    with_sources(project, {"url": database.url.replace("reader@", "reader:${WORD}@"), "sql": ONE_ROW})
    assert '"WORD", which is not set' in project.refusal("sync")
    project.env["WORD"] = f"wrong {databases.PASSWORD}"
    said += project.run("trainer", "sync", status=1).stderr
    project.env["WORD"] = databases.PASSWORD
    said += project.trainer() + project.trainer("import", "--list")
    everything = said.encode() + b"".join(path.read_bytes() for path in project.folder.rglob("*") if path.is_file())
    assert bought(project) == [("ann", "tea")] and b"p@ss" not in everything and b"p%40ss" not in everything


@pytest.mark.parametrize(
    "text",
    [
        "host=HERE user=reader password = hunter2",
        "host=HERE password=hunter2://x",
        "reader:hunter2@tcp(HERE)/shop",
        "Server=HERE;Uid=reader;Pwd=hunter2;",
        "AccountName=shop;AccountKey=hunter2;BlobEndpoint=http://HERE",
        "jdbc:postgresql://HERE/shop?password=hunter2",
        "postgresql+psycopg://reader:hunter2@HERE/shop",
        "postgresql://HERE/shop;password=hunter2",
        "postgresql://HERE/shop?sslmode=require;password=hunter2",
        "postgresql://HERE/shop?sslrootcert=ca.pem;password=hunter2",
        "postgresql://HERE?hunter2=x@HERE/shop",
        "mysql://reader:hunter2/x@HERE/shop",
        "mysql://reader:hunter2#x@HERE/shop",
        "s3://key:hunter2@bucket/orders",
        "s3://bucket/orders.csv?X-Amz-Signature=hunter2",
        "gs://bucket/orders.csv?access_token=hunter2",
        "az://container/orders.csv?sv=2020-08-04&sig=hunter2",
        "https://HERE/orders.csv?token=hunter2",
        "file://reader:hunter2@HERE/orders.csv",
    ],
)
def test_a_location_with_a_secret_is_refused_without_showing_it(project, text):
    # Should a refusal be missing, the product finds only a closed port.
    here = f"127.0.0.1:{free_port()}"
    endpoints = ["AWS_ENDPOINT_URL", "STORAGE_EMULATOR_HOST", "AZURE_STORAGE_ENDPOINT"]
    text = text.replace("HERE", here)
    project.env |= dict.fromkeys(endpoints, f"http://{here}") | {"SHOP": text}
    said = project.refusal("init", "--sources", text)
    with_sources(project, {"url": "${SHOP}", "sql": ONE_ROW})
    said += project.refusal("sync") + project.refusal("import", text)
    assert "hunter2" not in said


@pytest.mark.parametrize("scheme", ["postgresql", "mysql"])
def test_a_silent_server_is_given_up_after_the_connect_timeout(project, scheme):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"{scheme}://reader@127.0.0.1:{silent.getsockname()[1]}/shop?connect_timeout=1"
        said = with_sources(project, {"url": url, "sql": ONE_ROW}).run("trainer", "sync", status=1).stderr
    assert "did not answer within 1s" in said


@every_database
def test_a_lock_ends_the_sync_at_its_deadline_and_the_query_with_it(project, database):
    database.run(f"CREATE TABLE orders AS {ONE_ROW}")
    if database.is_postgres:
        lock = "BEGIN; LOCK TABLE orders;"
        sessions = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'reader'"
    else:
        lock = "LOCK TABLES orders WRITE;"
        sessions = "SELECT count(*) FROM information_schema.processlist WHERE user = 'reader'"
    with_sources(project, {"url": database.url, "sql": "SELECT * FROM orders", "timeout": "2 seconds"})
    client = database.server.client(database.name) + ([] if database.is_postgres else ["--unbuffered"])
    with subprocess.Popen(client, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        print(lock, "SELECT 'locked';", file=holder.stdin, flush=True)
        assert holder.stdout.readline() == "locked\n"
        said = project.run("trainer", "sync", status=1).stderr
        assert "did not end within 2s" in said and "timeout" in said and "still be running" not in said
        wait_until(lambda: database.run(sessions) == "0", "the server to end the query")
    project.trainer("sync")
    assert bought(project) == [("ann", "tea")]


@every_database
def test_an_endless_result_ends_at_the_deadline(project, database):
    database.run("CREATE TABLE few (n int)")
    database.insert("few", *[(n,) for n in range(1000)])
    sql = "SELECT a.n AS user_id, b.n AS item_id FROM few AS a, few AS b, few AS c, few AS d"
    with_sources(project, {"url": database.url, "sql": sql, "timeout": 2})
    assert "did not end within 2s" in project.run("trainer", "sync", status=1).stderr
    assert project.export() == []
