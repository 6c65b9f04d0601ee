"""Publishing to a real search server. The proxy only injects faults."""

import hashlib
import json
import random
import re
import shutil
import subprocess
import time
import uuid
from contextlib import closing

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

import services
from installing import require
from product import ROOT, Project, http
from proxy import Proxy
from samples import change, in_background, tastes, usage
from servers import wait_until

NAMES = ["purchase", "view"]


def point(project, url, **search):
    project.top["search"] = {"url": url, "timeout": 20} | search
    return project.configure(NAMES, indexName=project.alias)


@pytest.fixture
def site(project, search_server):
    project.alias = f"t{uuid.uuid4().hex}"
    project.call = lambda method, path, body=None: (
        http().request(method, f"{search_server.url}/{path}", json=body).json()
    )
    project.indexes = lambda: {
        name: project.alias in index["aliases"] for name, index in project.call("GET", f"{project.alias}*").items()
    }
    point(project, search_server.url).add(tastes()).train()
    return project


@pytest.fixture
def proxy(site, search_server):
    with Proxy(search_server.port) as proxy:
        point(site, proxy.url)
        yield proxy


def test_publishing_removes_only_our_own_old_indexes(site):
    others = [f"{site.alias}_other", f"{site.alias}-crossrec-mine", f"{site.alias}_1500000000"]
    for name in others:
        site.call("PUT", name)
    site.call("PUT", f"{others[2]}/_alias/{site.alias}")
    assert others[2] in site.refusal("publish", program="serving") and site.indexes()[others[2]]
    for flags in [["--force"], []]:
        version = site.train()
        assert "published 12 items" in site.run("serving", "publish", *flags).stdout
        indexes = site.indexes()
        assert [indexes.pop(name) for name in others] == [False] * 3
        assert [(version in name, has_alias) for name, has_alias in indexes.items()] == [(True, True)]


def test_two_apps_cannot_share_an_alias(site, search_server, tmp_path):
    other = Project(tmp_path / "other")
    other.alias = site.alias
    point(other, search_server.url).add([usage("purchase", "someone", "other")]).train()
    server = site.serve().wait_for_model()
    ours = site.indexes()
    message = other.refusal("publish", program="serving")
    assert site.alias in message and "indexName" in message
    with closing(other):
        other.serve().program.wait_for_log("indexName")
        assert site.indexes() == ours and server.items(user="b-user0")[0] == "b0"


def test_an_alias_stays_ours_when_its_model_is_long_gone_or_the_store_has_moved(site, tmp_path):
    site.run("serving", "publish")
    for _ in range(3):
        version = site.train("--keep", 2)
    moved = Project(tmp_path / "moved")
    shutil.copytree(site.folder, moved.folder, dirs_exist_ok=True)
    moved.run("serving", "publish")
    assert [version in name for name in site.indexes()] == [True]


def test_an_index_with_the_aliass_name_is_explained(site):
    site.call("PUT", site.alias)
    assert "an alias cannot share its name" in site.refusal("publish", program="serving")
    assert site.indexes() == {site.alias: False}


def test_properties_do_not_grow_the_mappings(site):
    def fields():
        site.run("serving", "publish")
        return next(iter(site.call("GET", f"{site.alias}/_mapping").values()))["mappings"]["properties"]

    before = fields()
    site.add([change("$set", "a0", {f"p{number}": "2020-01-01" for number in range(1500)})]).train()
    assert fields() == before


def test_several_publishers_end_with_one_good_index(site):
    for _ in range(3):
        runs = [site.start("serving", "publish") for _ in range(4)]
        assert [run.wait() for run in runs] == [0] * 4, [run.log() for run in runs]
        assert list(site.indexes().values()) == [True] and site.call("GET", f"{site.alias}/_count")["count"] == 12
        site.train()


def test_queries_during_five_republishes_never_fail_or_come_back_empty(site):
    servers = [site.serve().wait_for_model() for _ in range(2)]
    servers[0].send(change("$set", "b0", {"sale": 1}, None))
    on_sale = [{"name": "sale", "values": [1], "bias": -1}]

    def ask():
        assert servers[0].items(fields=on_sale) == ["b0"]
        assert servers[1].items(user="b-user0")[0] == "b0"

    with in_background(ask, threads=2):
        for _ in range(5):
            version = site.train()
            for server in servers:
                server.wait_for_model(version)
            site.run("serving", "publish")
    assert list(site.indexes().values()) == [True]


def spoil_first_item(proxy, status, times):
    """Keeps the first item of a bulk request from the server, and reports `status` for it."""
    left = [times]

    def handle(request):
        if "_bulk" not in request.path or not left[0]:
            return proxy.forward(request)
        left[0] -= 1
        request.body = request.body.split(b"\n", 2)[2]
        del request.headers["content-length"]
        rest = json.loads(proxy.forward(request)[2])["items"] if request.body else []
        spoiled = {"index": {"status": status, "error": {"type": "injected", "reason": "by the test"}}}
        return 200, {}, json.dumps({"errors": True, "items": [spoiled, *rest]}).encode()

    proxy.handle = handle
    return left


def test_a_429_is_retried(site, proxy):
    left = spoil_first_item(proxy, 429, 3)
    site.run("serving", "publish")
    assert left == [0] and site.call("GET", f"{site.alias}/_count")["count"] == 12
    busy = [(429, {}, b"{}")] * 2
    proxy.handle = lambda request: busy.pop() if busy and "_bulk" in request.path else proxy.forward(request)
    site.run("serving", "publish")
    assert not busy


def test_amazons_throttling_is_retried_though_it_is_a_403(site, proxy):
    busy = [(403, {"content-type": "text/plain"}, b"403 Request throttled due to too many requests /_bulk")] * 2
    proxy.handle = lambda request: busy.pop() if busy and "_bulk" in request.path else proxy.forward(request)
    site.run("serving", "publish")
    assert not busy and site.call("GET", f"{site.alias}/_count")["count"] == 12


@pytest.mark.parametrize(("status", "named"), [(400, 'refused the item "a0" (400) injected'), (201, "count of 11")])
def test_a_refused_or_lost_item_stops_publishing_and_the_old_index_serves(site, proxy, status, named):
    site.run("serving", "publish")
    before = site.indexes()
    site.train()
    spoil_first_item(proxy, status, 1)
    assert named in site.run("serving", "publish", status=1).stderr
    assert site.indexes() == before


def test_an_outage_gives_503_with_its_cause_and_ends_without_a_restart(site, proxy):
    point(site, proxy.url, timeout=2)
    proxy.handle = lambda _: None
    server = site.serve()
    wait_until(lambda: "cannot be reached" in server.ask({}).json()["message"], "the cause")
    proxy.handle = proxy.forward
    server.wait_for_model()
    for fault, cause in [(lambda _: None, "cannot be reached"), (lambda _: time.sleep(3), "did not answer within")]:
        proxy.handle = fault
        reply = server.ask({})
        assert reply.status_code == 503 and cause in reply.json()["message"]
    server.send(change("$delete", "a0", at=None))
    proxy.handle = proxy.forward
    assert server.items()[0] == "a1"
    site.call("DELETE", next(iter(site.indexes())))
    wait_until(lambda: server.ask({}).ok, "the lost index to be published again")
    assert server.items()[0] == "a1"


def test_queries_go_on_while_writes_are_blocked_and_the_cause_is_shown(site):
    server = site.serve().wait_for_model()
    (index,) = site.indexes()
    site.call("PUT", f"{index}/_settings", {"index.blocks.write": True})
    server.send(change("$delete", "a0", at=None))
    server.send(change("$set", "b0", {"sale": 1}, None))
    assert server.items()[0] == "a1"
    wait_until(lambda: 'search_writes_refused{cause="index blocked"} 1' in server.metrics(), "the metric")
    wait_until(lambda: "cluster_block_exception" in server.program.log(), "the cause")
    site.call("PUT", f"{index}/_settings", {"index.blocks.write": False})
    wait_until(lambda: server.items(fields=[{"name": "sale", "values": [1], "bias": -1}]) == ["b0"], "the change", 60)


def test_a_missing_right_is_named_and_leaves_one_index_with_only_the_configs_settings(site, proxy):
    created = []
    refused = []

    def deny(request):
        if request.method == "PUT":
            created.append(json.loads(request.body)["settings"]["index"])
        if request.method == "DELETE" or "_aliases" in request.path:
            refused.append(request.method)
            return 403, {}, b"{}"
        return proxy.forward(request)

    proxy.handle = deny
    server = site.serve()
    wait_until(lambda: refused.count("DELETE") >= 2, "a second attempt", 60)
    assert 'privilege \\"manage\\"' in server.program.log() and created == [{"refresh_interval": "60s"}]


def test_an_api_key_is_sent_and_never_shown(site, proxy):
    site.env["ES_API_KEY"] = "c2VjcmV0OmtleQ=="
    seen = set()
    proxy.handle = lambda request: seen.add(request.headers.pop("authorization")) or proxy.forward(request)
    site.run("serving", "publish")
    assert seen == {"ApiKey c2VjcmV0OmtleQ=="}
    proxy.handle = lambda _: (401, {}, b"{}")
    message = site.run("serving", "publish", status=1).stderr
    assert "ES_API_KEY" in message and "c2VjcmV0" not in message


def test_https_with_a_private_authority_and_a_password(project):
    authority = project.folder / "ca.pem"

    def prepare(home):
        def openssl(words):
            subprocess.run([require("openssl"), *words.split()], cwd=home / "config", check=True, capture_output=True)

        new_key = "req -x509 -days 2 -newkey rsa:2048 -nodes"
        openssl(f"{new_key} -subj /CN=authority -keyout ca.key -out ca.pem")
        extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        openssl(f"{new_key} -subj /CN=server -CA ca.pem -CAkey ca.key {extensions} -keyout server.key -out server.pem")
        authority.write_bytes((home / "config/ca.pem").read_bytes())
        add_user = [home / "bin/elasticsearch-users", "useradd", "shop", "-p", "correct-horse", "-r", "superuser"]
        subprocess.run(add_user, env=project.env | services.java_environment(), check=True, capture_output=True)

    ssl = {"enabled": "true", "key": "server.key", "certificate": "server.pem"}
    settings = {"xpack.security.enabled": "true"} | {
        f"xpack.security.http.ssl.{key}": value for key, value in ssl.items()
    }
    secured = services.start_search("elasticsearch", settings=settings, prepare=prepare)
    try:
        project.alias = "urindex"
        url = secured.url.replace("http:", "https:")
        point(project, url).add(tastes()).train()
        assert "search.caCert" in project.run("serving", "publish", status=1).stderr
        point(project, url, caCert="ca.pem")
        assert "ES_USERNAME" in project.run("serving", "publish", status=1).stderr
        project.env |= {"ES_USERNAME": "shop", "ES_PASSWORD": "correct-horse"}
        assert project.items(user="b-user0")[0] == "b0"
    finally:
        secured.stop()


def test_a_server_that_keeps_whole_sources_gets_a_mapping_without_a_choice(site, proxy):
    error = {"type": "mapper_parsing_exception", "reason": "Parameter [includes] is not allowed in source"}
    refusal = 400, {"content-type": "application/json"}, json.dumps({"error": error}).encode()
    proxy.handle = lambda request: refusal if b'"includes"' in request.body else proxy.forward(request)
    assert "published 12 items" in site.run("serving", "publish").stdout
    assert site.items(user="c-user0")[0] == "c0"


def signature_by_botocore(request, host, region, credentials):
    signed = request.headers["authorization"].split("SignedHeaders=")[1].split(",")[0].split(";")
    headers = {name: request.headers[name] for name in signed}
    again = AWSRequest(request.method, f"http://{host}{request.path}", headers, request.body)
    again.context["timestamp"] = headers["x-amz-date"]
    signer = SigV4Auth(credentials, "es", region)
    assert {"host", "x-amz-security-token"} <= set(signed)
    assert headers["x-amz-content-sha256"] == hashlib.sha256(request.body).hexdigest()
    return signer.signature(signer.string_to_sign(again, signer.canonical_request(again)), again)


def test_requests_for_amazon_are_signed_as_botocore_signs_them(site, proxy):
    def like_amazon(request):
        expected = signature_by_botocore(request, request.headers["host"], "eu-west-1", credentials)
        if not request.headers.pop("authorization").endswith(f"Signature={expected}"):
            return 403, {}, json.dumps({"message": f"wrong signature for {request.headers}"}).encode()
        methods.add(request.method)
        return proxy.forward(request)

    credentials = Credentials("AKIDEXAMPLE", "hunter2/+key", "hunter2token")
    methods = set()
    proxy.handle = like_amazon
    site.env |= {"AWS_ACCESS_KEY_ID": credentials.access_key, "AWS_SECRET_ACCESS_KEY": credentials.secret_key}
    site.env |= {"AWS_SESSION_TOKEN": credentials.token}
    point(site, proxy.url, awsRegion="eu-west-1").run("serving", "publish")
    assert site.items(user="b-user0")[0] == "b0" and {"GET", "PUT", "POST"} <= methods
    message = point(site, proxy.url, awsRegion="us-east-1").refusal("publish", program="serving")
    assert "search.awsRegion" in message and "hunter2" not in message


def test_other_programs_can_query_a_readable_index(site, search_server):
    site.add([change("$set", "b1", {"title": "Blue mug", "price": 4.5, "a.b": {"c": 1}, "tags": ["x", "y"]})]).train()
    site.run("serving", "publish")
    point(site, search_server.url, readable=True).run("serving", "publish")
    site.call("POST", f"{site.alias}/_refresh")

    def found(query):
        hits = site.call("POST", f"{site.alias}/_search", {"query": query, "size": 20})["hits"]["hits"]
        return {hit["_id"]: hit["_source"] for hit in hits}

    (example,) = re.findall(r"_search.*-d '(.*?)'", (ROOT / "docs/search-server.md").read_text(), re.DOTALL)
    query = json.loads(example.replace("Espresso machine", "b0").replace("Tamper", "c0"))["query"]
    rows = site.sql("SELECT item FROM correlators WHERE indicator = 'purchase' AND correlator IN ('b0', 'c0')")
    assert {own["id"] for own in found(query).values()} == {row["item"] for row in rows} and len(rows) >= 6
    (mug,) = found({"match": {"properties.title.text": "mug"}}).values()
    assert mug["properties"] == {"title": "Blue mug", "price": 4.5, "a_b": '{"c":1}', "tags": ["x", "y"]}
    assert list(found({"range": {"properties.price.number": {"lt": 10}}}).values()) == [mug]
    assert site.items(user="b-user0")[0] == "b0"


@pytest.mark.parametrize("scoring", ["blended", "learned"])
def test_a_query_past_the_limit_on_clauses_gets_the_embedded_answer_or_a_warning(site, proxy, scoring):
    """The proxy refuses long queries in the words of OpenSearch, whose limit is lower than Elasticsearch's."""

    def with_limit(request):
        if "_search" not in request.path or request.body.count(b'"boost"') <= 1024:
            return proxy.forward(request)
        refused.append(request)
        error = {"type": "too_many_clauses", "reason": "maxClauseCount is set to 1024"}
        return 500, {"content-type": "application/json"}, json.dumps({"error": {"root_cause": [error]}}).encode()

    rng = random.Random(0)
    refused = []
    proxy.handle = with_limit
    site.add(usage("purchase", f"u{at // 8}", f"i{rng.randrange(1500)}", at / 100) for at in range(20_000))
    query = {"history": {"purchase": [f"i{item}" for item in range(1300)]}, "num": 10}
    params = {"indicators": [{"name": "purchase", "maxItemsPerUser": 2000}], "maxQueryEvents": 2000, "scoring": scoring}
    site.configure([], indexName=site.alias, **params).train()
    (answer,) = site.answers([query])
    del site.top["search"]
    (embedded,) = site.configure([], **params).answers([query])
    assert refused
    if scoring == "blended":
        assert answer["itemScores"] == embedded["itemScores"] and "warnings" not in answer
    else:
        assert "max_clause_count" in answer["warnings"][0]
