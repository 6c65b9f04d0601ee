"""Two small apps in one server, with keys of their own."""

import json

from product import Project, Server
from samples import change, tastes
from servers import free_port, wait_until

NAMES = ["north", "south shop"]
VARIABLES = ["NORTH", "SOUTH_SHOP"]


def create_app(site, name, **top):
    """Every id and title of an app starts with its name."""
    app = Project(site.folder / "apps" / name)
    app.env = site.env
    app.top = {"engineId": name, "placements": {f"{name}-home": {}}} | top
    events = [event | {key: f"{name}-{event[key]}" for key in ["entityId", "targetEntityId"]} for event in tastes()]
    app.configure(["purchase", "view"]).add([*events, change("$set", f"{name}-a0", {"title": f"{name}-title"})])
    return app


class Site(Server):
    def __init__(self, project, *flags, query_keys=False, waits_for=NAMES):
        for variable in VARIABLES:
            project.env[f"CROSSREC_ACCESS_KEY_{variable}"] = f"{variable}-access"
            project.env |= {f"CROSSREC_QUERY_KEY_{variable}": f"{variable}-query"} if query_keys else {}
        port = free_port()
        super().__init__(project, "--config", "apps", "--harness-port", port, "--poll-interval", 0.1, *flags, key=None)
        self.harness_url = f"http://127.0.0.1:{port}"
        wait_until(lambda: all(self.models().get(name) for name in waits_for), "the models")

    def models(self):
        return self.session.get(f"{self.url}/readyz", timeout=60).json().get("models", {})

    def call(self, method, url, body=None, key=None, token=None, **parameters):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        data = None if body is None else json.dumps(body)
        parameters |= {"accessKey": key}
        return self.session.request(method, url, data=data, params=parameters, headers=headers, timeout=60)

    def token(self, key):
        form = {"grant_type": "client_credentials"}
        return self.session.post(f"{self.harness_url}/auth/token", data=form, auth=("client", key), timeout=60)
