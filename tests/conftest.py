import os
import uuid

import pytest

import databases
import object_stores
import services
import shop
from back_ends import BackEnd
from browser import page  # noqa: F401
from product import Project
from samples import tastes
from syncing import OwnDatabase


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "long" and not os.environ.get("CROSSREC_LONG"):
            item.add_marker(pytest.mark.skip(reason="it takes long; set CROSSREC_LONG=1 to run it"))


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path / "project")
    # Killed programs leave their scratch folders behind.
    project.env["TMPDIR"] = str(tmp_path)
    yield project
    project.close()


@pytest.fixture
def trained(project):
    project.configure(["purchase", "view"]).add(tastes()).train()
    return project


@pytest.fixture(scope="session")
def shop_events(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    shop.write(100_000, folder)
    return folder


@pytest.fixture
def synthetic(project, shop_events):
    """A project on 100,000 generated events, which it must not change."""
    project.top["storage"] = {"events": str(shop_events)}
    return project.configure(shop.EVENT_NAMES)


@pytest.fixture(scope="session")
def search_server():
    server = services.start_search(os.environ.get("CROSSREC_SEARCH", "elasticsearch"))
    yield server
    server.stop()


@pytest.fixture(scope="module", params=["embedded", "search"])
def back_end(request, tmp_path_factory):
    url = request.getfixturevalue("search_server").url if request.param == "search" else None
    back_end = BackEnd(url, tmp_path_factory)
    yield back_end
    for project in back_end.projects:
        project.close()


def started_on_demand(start, stop):
    """Yields a function that gives a server by its name. Each starts when a test first asks for it."""
    started = {}

    def server(name):
        if name not in started:
            started[name] = start(name)
        return started[name]

    yield server
    for running in started.values():
        stop(running)


@pytest.fixture(scope="session")
def store_servers():
    yield from started_on_demand(lambda name: object_stores.KINDS[name].start(None), lambda server: server.stop())


def keep_on(project, name, server):
    kind = object_stores.KINDS[name]
    project.prefix = uuid.uuid4().hex
    project.base = f"{kind.scheme}://{object_stores.BUCKET}/{project.prefix}"
    project.top["storage"] = {"events": f"{project.base}/events", "model": f"{project.base}/model"}
    project.env |= kind.environment(server.url) | {"HOME": str(project.folder)}
    return project


@pytest.fixture(scope="session")
def s3_server(store_servers):
    return store_servers(os.environ.get("CROSSREC_S3", "s3"))


@pytest.fixture
def on_s3(project, s3_server):
    return keep_on(project, "s3", s3_server)


@pytest.fixture
def in_cloud(request, project, store_servers):
    """A project on the store that the test's parameter names."""
    project.store = store_servers(request.param)
    return keep_on(project, request.param, project.store)


@pytest.fixture(scope="session")
def database_servers():
    yield from started_on_demand(databases.start, lambda database: database.service.stop())


@pytest.fixture(params=databases.NAMES)
def database(request, database_servers, project):
    project.env |= database_servers(request.param).environment()
    return OwnDatabase(database_servers(request.param))
