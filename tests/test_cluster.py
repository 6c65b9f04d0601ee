"""Training on a real Ballista cluster of separate processes.

CROSSREC_KILLS sets the number of random moments per plan, for a longer run.
"""

import json
import os
import random
import re
import signal
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import object_stores
import shop
from product import Cluster
from samples import change, usage

KILLS = int(os.environ.get("CROSSREC_KILLS", 2))
STAGES = ["properties", "targets", "encode", "downsample", "correlate", "weigh", "write"]


@pytest.fixture
def site(on_s3, shop_events):
    """`blended` only adds stages, which have a test of their own."""
    on_s3.configure(shop.EVENT_NAMES, scoring="learned").trainer("import", shop_events)
    return on_s3.add([change("$set", "i1", {"a": 1}), change("$delete", "u1", at=900, entity_type="user")])


@pytest.mark.parametrize(("scoring", "threads"), [("learned", 2), ("classic", 1)])
def test_local_limited_and_cluster_runs_give_one_model(site, scoring, threads):
    site.configure(shop.EVENT_NAMES, scoring=scoring).train()
    expected = site.fingerprint()
    answer = site.answers([{"user": "u2", "withRanks": True}])
    cluster = Cluster(site, executors=2, threads=threads)
    on_cluster = ["--cluster", cluster.url]
    for flags in [
        ["--memory-limit", "6M", "--partitions", 16],
        [*on_cluster, "--partitions", 1],
        [*on_cluster, "--partitions", 16],
        [*on_cluster, "--memory-limit", "6M"],
        [*on_cluster, "--plan", "join"],
    ]:
        assert "again" not in site.trainer(*flags)
        assert (site.fingerprint(), site.answers([{"user": "u2", "withRanks": True}])) == (expected, answer), flags


def train_and_lose_an_executor(site, cluster, stage, delay, *flags):
    """Kills a further executor `delay` seconds into a stage. The first one stays, so harm to it would add up."""
    victim = cluster.add_executor()
    run = site.start("trainer", "--cluster", cluster.url, "--partitions", 8, *flags)
    run.wait_for_stage(stage)
    time.sleep(delay)
    victim.stop()
    assert run.wait(240) == 0, run.log()
    cluster.wait_for_executors(1)
    return run.log()


def test_killing_an_executor_in_any_stage_still_gives_that_model(site):
    site.train()
    expected = site.fingerprint()
    cluster = Cluster(site, executors=1)
    retries = 0
    moments = [(stage, "fused", 0.05) for stage in STAGES]
    for stage, plan, delay in [*moments, ("correlate", "join", 0.5)]:
        retries += "running the stage again" in train_and_lose_an_executor(site, cluster, stage, delay, "--plan", plan)
        assert site.fingerprint() == expected, (stage, plan)
    assert retries > 0


def test_killing_an_executor_in_a_stage_of_blended_still_gives_that_model(site, s3_server):
    def stored(path):
        key = f"{site.prefix}/model/{path}"
        return json.load(
            object_stores.s3_client(s3_server.url).get_object(Bucket=object_stores.BUCKET, Key=key)["Body"]
        )

    def model():
        manifest = stored(f"{stored('current.json')['version']}/manifest.json")
        return site.fingerprint(), manifest["blend"], site.answers([{"user": "u2"}])

    site.configure(shop.EVENT_NAMES).train()
    expected = model()
    cluster = Cluster(site, executors=1)
    for stage in ["follows", "fit"]:
        train_and_lose_an_executor(site, cluster, stage, 0.05)
        assert model() == expected, stage


@pytest.mark.parametrize(("plan", "threads"), [("fused", 2), ("join", 1)])
def test_killing_an_executor_at_random_moments_still_gives_that_model(site, plan, threads):
    site.train()
    expected = site.fingerprint()
    cluster = Cluster(site, executors=1, threads=threads)
    rng = random.Random(1)
    summary = site.trainer("--cluster", cluster.url, "--partitions", 8, "--plan", plan)
    seconds = {stage: float(taken) for stage, taken in re.findall(r"(\w+) (\d+\.\d+)[,)]", summary)}
    for stage in rng.choices(STAGES, [seconds[stage] for stage in STAGES], k=KILLS):
        delay = rng.uniform(0, seconds[stage])
        train_and_lose_an_executor(site, cluster, stage, delay, "--plan", plan)
        assert site.fingerprint() == expected, (stage, delay)


def test_an_executor_keeps_its_thread_when_its_task_is_rolled_back(site):
    site.configure(shop.EVENT_NAMES, scoring="llr").train()
    site.env["RUST_LOG"] = "warn,ballista_scheduler::cluster=debug"
    expected = site.fingerprint()
    cluster = Cluster(site, executors=2)
    run = site.start("trainer", "--cluster", cluster.url, "--partitions", 32, "--plan", "join")
    # From Ballista's third stage on, each task reads from both executors. So one waits until the other counts as lost.
    cluster.scheduler.wait_for_log(" stage=3 ")
    cluster.executors[0].process.send_signal(signal.SIGSTOP)
    assert run.wait(120) == 0, run.log()
    assert "is in UnResolved status" in cluster.scheduler.log(), "no task was rolled back"
    assert site.fingerprint() == expected


def test_overlapping_runs_share_a_cluster_that_a_killed_run_has_used(site):
    site.train()
    expected = site.fingerprint()
    cluster = Cluster(site, executors=1)
    killed = site.start("trainer", "--cluster", cluster.url, "--partitions", 8)
    killed.wait_for_stage("correlate")
    killed.stop()
    runs = [site.start("trainer", "--cluster", cluster.url, "--partitions", 8) for _ in range(2)]
    for run in runs:
        assert run.wait(120) == 0 and "again" not in run.log(), run.log()
    assert site.fingerprint() == expected


def test_an_executor_that_is_told_to_stop_costs_at_most_one_attempt(site):
    site.train()
    expected = site.fingerprint()
    cluster = Cluster(site, executors=2)
    run = site.start("trainer", "--cluster", cluster.url, "--partitions", 32, "--plan", "join")
    run.wait_for_stage("correlate")
    time.sleep(0.5)
    assert cluster.executors[0].stop(signal.SIGTERM) == 0 and cluster.executor_count() == 1
    assert run.wait(120) == 0 and run.log().count("running the stage again") <= 1, run.log()
    assert site.fingerprint() == expected


def test_a_frozen_executor_is_left_behind(site):
    site.train()
    expected = site.fingerprint()
    cluster = Cluster(site, executors=2)
    run = site.start("trainer", "--cluster", cluster.url, "--partitions", 8, "--stall-timeout", 3)
    run.wait_for_stage("encode")
    cluster.executors[0].process.send_signal(signal.SIGSTOP)
    assert run.wait(240) == 0 and "running the stage again" in run.log(), run.log()
    assert site.fingerprint() == expected


@pytest.mark.parametrize(
    ("lost", "named"), [("executors", "no executors"), ("scheduler", "no Crossrec scheduler answers")]
)
def test_losing_the_cluster_fails_within_a_minute_with_nothing_published(site, lost, named):
    version = site.train()
    cluster = Cluster(site, executors=2)
    run = site.start("trainer", "--cluster", cluster.url)
    run.wait_for_stage("downsample")
    for process in cluster.executors if lost == "executors" else [cluster.scheduler]:
        process.stop()
    assert run.wait(60) == 1 and named in run.log() and "nothing was published" in run.log()
    assert site.trainer("models").split() == [version, "current"]


def test_an_executor_of_another_version_is_refused(project):
    cluster = Cluster(project, executors=0)
    project.env["CROSSREC_BUILD_TAG"] = "other"
    assert "run one version everywhere" in project.refusal(*cluster.executor_command())
    assert "+other" in project.configure(["purchase"]).refusal("--cluster", cluster.url)


def test_long_ids_and_wide_lists_pass_the_message_limit(project):
    def long(number):
        return f"{number:06}" * 170

    events = [usage("view", long(user), long(1000 * user + item)) for user in range(24) for item in range(900)]
    events += [usage("purchase", long(user), long(user // 2)) for user in range(24)]
    project.configure(["purchase", "view"], scoring="llr", maxEventsPerEventType=1000, maxCorrelatorsPerEventType=2000)
    project.add(events).train()
    expected = project.fingerprint()
    project.train("--cluster", Cluster(project, executors=1).url, "--partitions", 1)
    assert project.fingerprint() == expected and expected[0]["n"] == 21_600


def test_bad_input_on_a_cluster_is_reported_as_such(project):
    project.configure(["purchase"]).add([usage("purchase", "u", "i")])
    bad = {"event": ["purchase"], "entityId": ["u"], "targetEntityId": ["i"], "eventTime": ["soon"]}
    pq.write_table(pa.table(bad), project.event_folder / "bad.parquet")
    cluster = Cluster(project, executors=1)
    message = project.refusal("--strict", "--cluster", cluster.url)
    assert "bad.parquet" in message and "again" not in message
    assert "unreadable value of eventTime in" in project.trainer("--cluster", cluster.url)
