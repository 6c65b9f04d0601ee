"""The files in configs/deploy, checked by systemd's own tool and against Kubernetes's schemas."""

import re
import shlex
import subprocess

import kubernetes_validate
import pytest
import yaml

from installing import require
from product import BIN, ROOT
from samples import tastes

DEPLOY = ROOT / "configs/deploy"
UNITS = sorted(DEPLOY.glob("crossrec-*"))
OBJECTS = [one for file in sorted(DEPLOY.glob("kubernetes/*.yaml")) for one in yaml.safe_load_all(file.read_text())]


def containers(value):
    if isinstance(value, dict):
        yield from [value] if "image" in value else (one for inner in value.values() for one in containers(inner))
    elif isinstance(value, list):
        yield from (one for inner in value for one in containers(inner))


def test_systemd_accepts_the_units(tmp_path):
    for unit in UNITS:
        (tmp_path / unit.name).write_text(unit.read_text().replace("/usr/local/bin", str(BIN)))
    command = [require("systemd-analyze"), "verify", "--man=no", *(tmp_path / unit.name for unit in UNITS)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert len(UNITS) == 3 and done.returncode == 0 and "crossrec" not in done.stderr, done.stderr


@pytest.mark.parametrize("manifest", OBJECTS, ids=lambda one: one["kind"])
def test_a_manifest_follows_the_schema_of_kubernetes(manifest):
    assert kubernetes_validate.validate(manifest, "1.31", strict=True) == "1.31"
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest | {"metadata": {"nmae": "typo"}}, "1.31", strict=True)


def test_the_commands_have_only_flags_that_exist(project):
    lines = [line for unit in UNITS for line in re.findall(r"ExecStart=-?/usr/local/bin/(.*)", unit.read_text())]
    commands = [shlex.split(line) for line in lines]
    commands += [one["command"] + one.get("args", []) for one in containers(OBJECTS)]
    assert sum("compact" in command for command in commands) == 2
    for program, *words in commands:
        assert "Usage" in project.run(program, *words, "--help").stdout


def test_the_nightly_units_commands_run(project):
    project.configure(["purchase", "view"]).add(tastes())
    for line in re.findall(
        r"ExecStart=-?/usr/local/bin/trainer (.*)", (DEPLOY / "crossrec-nightly.service").read_text()
    ):
        project.trainer(*shlex.split(line.replace("/var/tmp", str(project.folder))))
    assert project.items(user="b-user0")[0] == "b0"
