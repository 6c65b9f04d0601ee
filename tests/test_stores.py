"""What every object store must do, on a real server of each kind."""

import base64
import json
import os
import random
import signal

import pytest

from object_stores import AZURE_ACCOUNT, AZURE_KEY
from product import Cluster
from proxy import Proxy
from samples import change, tastes, usage
from servers import wait_until

NAMES = ["purchase", "view"]
# The long tests run this file again with CROSSREC_S3=minio.
STORES = [os.environ["CROSSREC_S3"]] if "CROSSREC_S3" in os.environ else ["s3", "azurite", "gcs"]
on_every_store = pytest.mark.parametrize("in_cloud", STORES, indirect=True)


def on_store(name):
    return pytest.mark.parametrize("in_cloud", [name], indirect=True)


def through(project, proxy):
    project.env = {name: value.replace(project.store.url, proxy.url) for name, value in project.env.items()}
    return project


@on_every_store
def test_the_main_job_with_live_events_compaction_and_rollback(in_cloud):
    shop = in_cloud.configure(NAMES)
    first = shop.add(tastes()).train()
    one = shop.serve().wait_for_model()
    other = shop.serve().wait_for_model()
    one.send(usage("view", "visitor", "c0"))
    wait_until(lambda: other.items(user="visitor")[0][0] == "c", "the event to reach the other server")
    one.send(change("$delete", "a0"))
    assert one.program.stop(signal.SIGTERM) == 0
    assert "compacted" in shop.trainer("compact") and len(shop.export()) == len(tastes()) + 2
    other.wait_for_model(shop.train())
    assert "a0" not in other.items() and shop.items(user="visitor") == other.items(user="visitor")
    assert first in shop.trainer("rollback")
    other.wait_for_model(first)

    shop.trainer("export", "--output", f"{shop.base}/out/a b+é.jsonl")
    assert '"purchase"' in shop.trainer("init", f"{shop.base}/out", "--config", "other.json")
    shop.trainer("recommend", "--output", f"{shop.base}/top.parquet", "-n", 1)
    assert shop.sql("SELECT count(*) AS n FROM items") == [{"n": 12}]


@on_every_store
def test_a_cluster_gives_the_local_model(in_cloud):
    in_cloud.configure(NAMES).add(tastes()).train()
    local = in_cloud.fingerprint()
    in_cloud.train("--cluster", Cluster(in_cloud, executors=1).url)
    assert in_cloud.fingerprint() == local and local[0]["n"] > 0


@on_every_store
def test_a_large_file_comes_back_whole(in_cloud):
    rng = random.Random(0)
    events = [change("$set", f"i{item}", {"blob": rng.randbytes(100_000).hex()}) for item in range(120)]
    stored = in_cloud.configure(NAMES).add(events).export()
    assert [event["properties"] for event in stored] == [event["properties"] for event in events]


@on_every_store
def test_racing_imports_and_trainings_all_land(in_cloud):
    shop = in_cloud.configure(NAMES)
    for part in range(4):
        (shop.folder / f"{part}.json").write_text(json.dumps(tastes()[part::4]))
    imports = [shop.start("trainer", "import", f"{part % 4}.json") for part in range(6)]
    # Of two runs on one file, the loser may say so.
    assert all(run.wait() == 0 or "has just imported the same file" in run.log() for run in imports)
    assert len(shop.export()) == len(tastes())
    assert [run.wait() for run in [shop.start("trainer") for _ in range(3)]] == [0] * 3
    versions = shop.trainer("models").splitlines()
    assert len(versions) == 3 and versions[-1].endswith("current")


@on_every_store
def test_a_store_that_ignores_conditional_writes_is_refused(in_cloud):
    def is_conditional(request):
        has_header = bool({"if-match", "if-none-match"} & set(request.headers))
        return request.method in ("PUT", "POST") and (has_header or "ifGenerationMatch" in request.path)

    with Proxy(in_cloud.store.port) as proxy:
        accepted = 200, {"etag": '"1"', "x-goog-generation": "1"}, b'{"generation": "1"}'
        proxy.handle = lambda request: accepted if is_conditional(request) else proxy.forward(request)
        (in_cloud.folder / "events.json").write_text(json.dumps(tastes()))
        assert "ignores conditional puts" in through(in_cloud, proxy).configure(NAMES).refusal("import", "events.json")


@on_every_store
def test_a_missing_bucket_is_named(in_cloud):
    in_cloud.top["storage"] = {
        name: url.replace("://shop", "://nowhere") for name, url in in_cloud.top["storage"].items()
    }
    for program, *flags in [["trainer"], ["serving", "--wal-dir", "wal"]]:
        message = in_cloud.configure(NAMES).refusal(*flags, program=program)
        assert "does not exist" in message and "nowhere" in message


WRONG_KEY = base64.b64encode(b"hunter2hunter2").decode()


@on_store("azurite")
@pytest.mark.parametrize(
    ("env", "named"),
    [
        ({"AZURE_STORAGE_ACCOUNT_KEY": WRONG_KEY}, "AZURE_STORAGE_ACCOUNT_KEY"),
        ({"AZURE_STORAGE_ACCOUNT_KEY": "hunter2!"}, "AZURE_STORAGE_ACCOUNT_KEY does not hold"),
        ({"AZURE_STORAGE_ACCOUNT_KEY": "", "AZURE_STORAGE_SAS_TOKEN": "sv=2020-08-04&sig=hunter2"}, "AZURE_STORAGE_"),
        ({"AZURE_STORAGE_ACCOUNT_NAME": "other"}, "AZURE_STORAGE_ACCOUNT_NAME"),
        ({"AZURE_STORAGE_ACCOUNT_NAME": ""}, "set AZURE_STORAGE_ACCOUNT_NAME"),
        ({"AZURE_STORAGE_ENDPOINT": "127.0.0.1"}, "AZURE_STORAGE_ENDPOINT must look like"),
    ],
)
def test_a_wrong_setting_of_azure_is_named(in_cloud, env, named):
    in_cloud.env |= env
    for program, *flags in [["trainer"], ["serving", "--wal-dir", "wal"]]:
        message = in_cloud.configure(NAMES).refusal(*flags, program=program)
        assert named in message and "hunter2" not in message and WRONG_KEY not in message and AZURE_KEY not in message


@on_store("azurite")
def test_azure_takes_a_connection_string(in_cloud):
    endpoint = in_cloud.env["AZURE_STORAGE_ENDPOINT"]
    in_cloud.env = {name: value for name, value in in_cloud.env.items() if not name.startswith("AZURE_")}
    parts = f"AccountName={AZURE_ACCOUNT};AccountKey={AZURE_KEY};BlobEndpoint={endpoint};"
    in_cloud.env["AZURE_STORAGE_CONNECTION_STRING"] = parts
    assert len(in_cloud.configure(NAMES).add(tastes()).export()) == len(tastes())


@pytest.fixture
def stand_in(project):
    """This server plays both clouds and their metadata addresses. It gives out tokens, and refuses the rest."""

    def handle(request):
        proxy.asked.append(request)
        token = {"access_token": "hunter2", "expires_in": 3600, "expires_on": "4102444800"}
        return (
            (200, {}, json.dumps(token).encode()) if "token" in request.path else (401, {}, b"<Error>hunter2</Error>")
        )

    with Proxy(0) as proxy:
        proxy.asked = []
        proxy.handle = handle
        host = proxy.url.removeprefix("http://")
        project.env |= {"HOME": str(project.folder), "GOOGLE_BASE_URL": proxy.url}
        project.env |= dict.fromkeys(["GCE_METADATA_HOST", "GCE_METADATA_ROOT", "GCE_METADATA_IP"], host)
        project.env |= {"AZURE_STORAGE_ACCOUNT_NAME": "shop", "AZURE_STORAGE_ENDPOINT": proxy.url}
        project.env |= {"AZURE_MSI_ENDPOINT": f"{proxy.url}/token"}
        yield proxy


@pytest.mark.parametrize(("scheme", "cloud"), [("gs", "GOOGLE"), ("az", "AZURE")])
def test_a_metadata_address_is_asked_only_after_opting_in(project, stand_in, scheme, cloud):
    project.top["storage"] = {name: f"{scheme}://shop/{name}" for name in ["events", "model"]}
    switch = f"CROSSREC_{cloud}_INSTANCE_ROLE"
    assert switch in project.configure(NAMES).refusal() and stand_in.asked == []
    project.env[switch] = "true"
    message = project.refusal()
    assert "refused the credentials" in message and f"{cloud}_" in message and "hunter2" not in message
    assert "token" in stand_in.asked[0].path and stand_in.asked[-1].headers["authorization"] == "Bearer hunter2"


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (None, "cannot read the file"),
        ("hunter2", "does not hold JSON"),
        ('{"type": "external_account", "token": "hunter2"}', "external_account"),
        (
            '{"type": "service_account", "private_key": "hunter2", "private_key_id": "", "client_email": ""}',
            "not usable",
        ),
    ],
)
def test_a_wrong_key_of_google_is_named(project, stand_in, content, named):
    if content:
        (project.folder / "key.json").write_text(content)
    project.top["storage"] = {name: f"gs://shop/{name}" for name in ["events", "model"]}
    project.env["GOOGLE_APPLICATION_CREDENTIALS"] = "key.json"
    message = project.configure(NAMES).refusal()
    assert named in message and "GOOGLE_APPLICATION_CREDENTIALS" in message and "hunter2" not in message
    assert stand_in.asked == []
