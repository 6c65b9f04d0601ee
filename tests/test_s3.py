"""Every command and both servers on a real S3 server."""

import io
import json
import random
import signal
import threading
import time

import pyarrow.parquet as pq
import pytest

import object_stores
from object_stores import BUCKET
from proxy import Proxy
from samples import change, tastes, usage
from servers import wait_until

NAMES = ["purchase", "view"]


def test_every_command_and_both_servers(on_s3, s3_server):
    client = object_stores.s3_client(s3_server.url)
    base = f"s3://{BUCKET}/{on_s3.prefix}"
    lines = "".join(json.dumps(event) + "\n" for event in tastes())
    client.put_object(Bucket=BUCKET, Key=f"{on_s3.prefix}/in/a b.jsonl", Body=lines.encode())
    assert '"purchase"' in on_s3.trainer("init", f"{base}/in")
    on_s3.configure(NAMES).trainer("import", f"{base}/in")
    assert "already imported" in on_s3.trainer("import", f"{base}/in/a b.jsonl")
    first = on_s3.train()

    one = on_s3.serve()
    other = on_s3.serve()
    event_id = one.send(usage("view", "visitor", "c0"))
    wait_until(lambda: other.items(user="visitor")[0][0] == "c", "the event to cross")
    assert other.events("DELETE", f"/events/{event_id}.json").ok
    one.send(change("$delete", "a0"))
    assert one.program.stop(signal.SIGTERM) == 0
    assert "compacted" in on_s3.trainer("compact")
    other.wait_for_model(on_s3.train())
    assert "a0" not in other.items() and on_s3.items(user="visitor") == other.items()
    assert first in on_s3.trainer("rollback")

    assert on_s3.sql("SELECT count(*) AS n FROM items") == [{"n": 12}]
    assert on_s3.json("eval", "--split", "last")["users"] == 36
    assert len(on_s3.json("tune", "--split", "last", "--grid", "lambda=1")["candidates"]) == 2
    on_s3.trainer("recommend", "--output", f"{base}/top.parquet", "-n", 1)
    top = client.get_object(Bucket=BUCKET, Key=f"{on_s3.prefix}/top.parquet")["Body"].read()
    assert pq.read_table(io.BytesIO(top)).num_rows == 36
    client.put_object(Bucket=BUCKET, Key=f"{on_s3.prefix}/prefs.csv", Body=b"1,1\n1,2\n")
    assert "1 pairs" in on_s3.trainer(
        "itemsimilarity", "-i", f"{base}/prefs.csv", "-o", f"{base}/similar", "-s", "SIMILARITY_COSINE"
    )


def test_a_large_file_goes_up_in_parts_and_comes_back_whole(on_s3, s3_server):
    rng = random.Random(0)
    events = [change("$set", f"i{item}", {"blob": rng.randbytes(100_000).hex()}) for item in range(120)]
    on_s3.configure(NAMES).add(events).trainer("export", "--output", f"s3://{BUCKET}/{on_s3.prefix}/out.jsonl")
    files = object_stores.s3_client(s3_server.url).list_objects_v2(Bucket=BUCKET, Prefix=on_s3.prefix)["Contents"]
    assert [("-" in file["ETag"]) for file in files if file["Size"] > 10**7] == [True, True]
    assert [event["properties"] for event in on_s3.export()] == [event["properties"] for event in events]


@pytest.mark.parametrize(
    ("env", "bucket", "named"),
    [
        ({"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}, BUCKET, "no S3 credentials"),
        ({"AWS_SECRET_ACCESS_KEY": ""}, BUCKET, "AWS_SECRET_ACCESS_KEY is missing"),
        ({"AWS_SECRET_ACCESS_KEY": "hunter2"}, BUCKET, "AWS_SECRET_ACCESS_KEY"),
        ({"AWS_ACCESS_KEY_ID": "hunter2"}, BUCKET, "AWS_ACCESS_KEY_ID"),
        ({}, "no-such-bucket", "bucket does not exist"),
    ],
)
def test_a_wrong_setting_is_named(on_s3, env, bucket, named):
    on_s3.env |= env
    on_s3.top["storage"] = {"events": f"s3://{bucket}/events", "model": f"s3://{bucket}/model"}
    for program, *flags in [["trainer"], ["serving", "--wal-dir", "wal"]]:
        message = on_s3.configure(NAMES).refusal(*flags, program=program)
        assert named in message and "hunter2" not in message


def test_an_outage_in_mid_run_is_survived_or_fails_with_nothing_published(on_s3, s3_server):
    on_s3.configure(NAMES).add(tastes())
    with Proxy(s3_server.port) as proxy:
        on_s3.env["AWS_ENDPOINT_URL"] = proxy.url

        def outage(seconds):
            ends = []

            def handle(request):
                if "correlators" in request.path and not ends:
                    ends.append(time.monotonic() + seconds)
                return (503, {}, b"") if ends and time.monotonic() < ends[0] else proxy.forward(request)

            proxy.handle = handle

        outage(1)
        version = on_s3.train()
        server = on_s3.serve()
        outage(10_000)
        assert "cannot write" in on_s3.run("trainer", status=1).stderr
        server.send(usage("view", "meanwhile", "c0"))
        assert server.items(user="meanwhile")[0][0] == "c"
        proxy.handle = proxy.forward
        assert on_s3.trainer("models").split() == [version, "current"]
        wait_until(lambda: len(on_s3.export()) == len(tastes()) + 1, "the log to be written out", 60)


@pytest.mark.parametrize(
    ("env", "named"),
    [
        ({"AWS_WEB_IDENTITY_TOKEN_FILE": "token"}, "AWS_ROLE_ARN is missing"),
        ({"AWS_ROLE_ARN": "role"}, "AWS_WEB_IDENTITY_TOKEN_FILE is missing"),
        (
            {"AWS_CONTAINER_CREDENTIALS_FULL_URI": "http://127.0.0.1:1"},
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE is missing",
        ),
        ({"AWS_ACCESS_KEY_ID": "a\nb", "AWS_SECRET_ACCESS_KEY": "c"}, "AWS_ACCESS_KEY_ID holds"),
        ({"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "c", "AWS_REGION": "eu west"}, "AWS_REGION holds"),
    ],
)
def test_unusable_credentials_are_named_before_any_request(on_s3, s3_server, env, named):
    with Proxy(s3_server.port) as proxy:
        asked = []
        proxy.handle = lambda request: asked.append(request) or (404, {}, b"")
        # Should the product look for an instance's role after all, it finds only this stand-in.
        on_s3.env |= {"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": "", "AWS_ENDPOINT_URL": proxy.url}
        on_s3.env |= {"AWS_METADATA_ENDPOINT": proxy.url} | env
        assert named in on_s3.configure(NAMES).refusal() and asked == []


def test_keys_that_end_in_a_newline_work(on_s3):
    on_s3.env |= {name: on_s3.env[name] + "\n" for name in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]}
    assert len(on_s3.configure(NAMES).add(tastes()).export()) == len(tastes())


@pytest.fixture
def proxy(on_s3, s3_server):
    with Proxy(s3_server.port) as proxy:
        on_s3.configure(NAMES).env["AWS_ENDPOINT_URL"] = proxy.url
        yield proxy


def error(status, code):
    return status, {}, f"<Error><Code>{code}</Code></Error>".encode()


@pytest.mark.parametrize("reply", [error(400, "AuthorizationHeaderMalformed"), error(301, "PermanentRedirect")])
def test_a_wrong_region_is_named(on_s3, proxy, reply):
    proxy.handle = lambda _: reply
    assert "AWS_REGION" in on_s3.refusal()


@pytest.mark.parametrize("ignored", ["if-match", "if-none-match"])
def test_a_store_that_ignores_conditional_puts_is_refused(on_s3, proxy, ignored):
    proxy.handle = lambda request: (200, {"etag": '"1"'}, b"") if ignored in request.headers else proxy.forward(request)
    (on_s3.folder / "events.json").write_text(json.dumps(tastes()))
    assert "ignores conditional puts" in on_s3.refusal("import", "events.json")


def test_hints_and_undeclared_folders_may_be_refused(on_s3, proxy):
    def is_denied(request):
        is_hint = request.path.endswith(("/_news", "/_compacted.json")) and request.method == "PUT"
        return is_hint or "impressions" in request.path

    proxy.handle = lambda request: error(403, "AccessDenied") if is_denied(request) else proxy.forward(request)
    on_s3.add(tastes()).train()
    server = on_s3.serve()
    for item in ["c0", "c1"]:
        server.send(usage("view", "late", item))
        server.flush()
    assert "compacted 2 files" in on_s3.trainer("compact") and len(on_s3.export()) == len(tastes()) + 2


def test_a_flush_does_not_wait_for_the_news_and_the_trainer_does(on_s3, proxy):
    def slowly(request):
        if request.path.endswith("/_news") and request.method == "PUT":
            may_write.wait(60)
            written.append(request)
        return proxy.forward(request)

    on_s3.add(tastes()).train()
    may_write = threading.Event()
    written = []
    proxy.handle = slowly
    server = on_s3.serve()
    for item in ["c0", "c1", "c2"]:
        server.send(usage("view", "late", item))
        server.flush()
    assert len(on_s3.export()) == len(tastes()) + 3 and written == []
    may_write.set()
    wait_until(lambda: len(written) == 2, "one write for the first flush, and one for the two that followed")

    may_write.clear()
    (on_s3.folder / "more.json").write_text(json.dumps([usage("view", "later", "c0")]))
    run = on_s3.start("trainer", "import", "more.json")
    wait_until(lambda: len(on_s3.export()) == len(tastes()) + 4, "the import to be stored")
    assert run.is_running()
    may_write.set()
    assert run.wait() == 0 and len(written) == 3


def with_profiles(project, config="", credentials=""):
    """Leaves the project no keys but those in its own ~/.aws."""
    files = ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"]
    for name in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", *files]:
        del project.env[name]
    (project.folder / ".aws").mkdir()
    (project.folder / ".aws/config").write_text(config)
    (project.folder / ".aws/credentials").write_text(credentials)
    # Should the product look for an instance's role after all, it finds only the test's own server.
    project.env["AWS_METADATA_ENDPOINT"] = project.env["AWS_ENDPOINT_URL"]
    return project


KEYS = f"aws_access_key_id = {object_stores.S3_KEY}\naws_secret_access_key = {object_stores.S3_SECRET}\n"


@pytest.mark.parametrize("profile", ["default", "shop"])
def test_a_profile_gives_the_keys_and_the_region(on_s3, proxy, profile):
    section = "default" if profile == "default" else "profile shop"
    signatures = set()
    with_profiles(on_s3, f"# A comment.\n[{section}]\nregion = eu-north-1\n", f"[other]\nx = 1\n[{profile}]\n{KEYS}")
    on_s3.env |= {"AWS_PROFILE": "shop"} if profile == "shop" else {}
    proxy.handle = lambda request: signatures.add(request.headers["authorization"]) or proxy.forward(request)
    assert len(on_s3.add(tastes()).export()) == len(tastes())
    assert signatures and all("/eu-north-1/s3/" in signature for signature in signatures)


def test_another_services_endpoint_in_a_profile_is_not_used(on_s3, proxy):
    with Proxy(proxy.upstream) as other:
        asked = []
        other.handle = lambda request: asked.append(request) or other.forward(request)
        config = f"[default]\nendpoint_url = {proxy.url}\ndynamodb =\n  endpoint_url = {other.url}\n"
        del with_profiles(on_s3, config, f"[default]\n{KEYS}").env["AWS_ENDPOINT_URL"]
        assert len(on_s3.add(tastes()).export()) == len(tastes()) and asked == []


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("[profile other]\n", "AWS_PROFILE names"),
        ("[profile shop]\nrole_arn = arn:aws:iam::1:role/r\nsource_profile = default\n", "role_arn"),
        ("[profile shop]\nsso_session = company\n", "sso_session"),
        ("[profile shop]\ncredential_process = /bin/false\n", "credential_process"),
        ("[profile shop]\naws_secret_access_key = hunter2\n", "lacks aws_access_key_id"),
        ("[profile shop]\naws_access_key_id = test\naws_secret_access_key = hunter2\n", 'AWS profile "shop"'),
        ("[profile shop\naws_secret_access_key = hunter2\n", "is damaged"),
    ],
)
def test_an_unusable_profile_is_named(on_s3, content, named):
    with_profiles(on_s3, content).env["AWS_PROFILE"] = "shop"
    message = on_s3.configure(NAMES).refusal()
    assert named in message and "hunter2" not in message


def test_a_conditional_put_is_repeated_if_its_connection_breaks(on_s3, proxy):
    def hang_up_on_every_other(request):
        if not {"if-match", "if-none-match"} & set(request.headers):
            return proxy.forward(request)
        puts.append(request)
        return None if len(puts) % 2 else proxy.forward(request)

    puts = []
    proxy.handle = hang_up_on_every_other
    on_s3.add(tastes()).train()
    assert len(on_s3.export()) == len(tastes()) and len(puts) >= 8
