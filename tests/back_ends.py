"""Servers on the embedded index or on a real search server, for the tests that both must pass."""

import uuid

from product import Project


class BackEnd:
    def __init__(self, url, folders):
        self.url = url
        self.folders = folders
        self.projects = []
        # A search server keeps 9 bits of a weight.
        self.tolerance = 0.004 if url else 1e-6

    def serve(self, events, names=("purchase", "view"), **params):
        project = Project(self.folders.mktemp("queries"))
        project.env["TMPDIR"] = str(project.folder)
        self.projects.append(project)
        project.top = {"search": {"url": self.url, "timeout": 30}} if self.url else {}
        project.configure(names, indexName=f"t{uuid.uuid4().hex}", **params).add(events).train()
        server = project.serve(poll=0.5).wait_for_model()
        server.project = project
        return server
