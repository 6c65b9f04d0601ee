"""Each release's own two programs, built against today's libraries, give the answers that the release recorded."""

import json
import os
import re
import shutil
import subprocess
import tomllib

import pytest

from product import BIN, ROOT


def build(release, folder):
    """The programs get other names, so that they share the compiled dependencies and replace nothing."""
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "trainer", "serving", "Cargo.toml"], cwd=folder, input=archive, check=True)
    versions = dict(re.findall(r"^([\w-]+) = (.*)", (folder / "Cargo.toml").read_text(), re.M))
    workspace = re.sub(
        r"members = \[.*?\]", 'members = ["trainer", "serving"]', (ROOT / "Cargo.toml").read_text(), flags=re.S
    )
    workspace = re.sub(r"(crossrec-\w+)\.codegen-units = 1", r"\1.opt-level = 0", workspace)
    (folder / "Cargo.toml").write_text(workspace.replace('path = "', f'path = "{ROOT}/'))
    shutil.copy(ROOT / "Cargo.lock", folder)
    for program in ["trainer", "serving"]:
        manifest = (ROOT / program / "Cargo.toml").read_text()
        # A program brings its own outside crates, some of which only the libraries use today.
        released = tomllib.loads((folder / program / "Cargo.toml").read_text())["dependencies"]
        lacking = released.keys() - tomllib.loads(manifest)["dependencies"].keys()
        lines = "".join(f"{name} = {versions[name]}\n" for name in lacking)
        manifest = manifest.replace("\n[dependencies]\n", f"\n[dependencies]\n{lines}")
        (folder / program / "Cargo.toml").write_text(manifest.replace(f'name = "{program}"', f'name = "old-{program}"'))
    env = os.environ | {"CARGO_TARGET_DIR": str(BIN.parent)}
    built = subprocess.run(["cargo", "build", "--release"], cwd=folder, env=env, capture_output=True, text=True)
    assert built.returncode == 0, "\n".join(re.findall(r"^error.*?\n\n", built.stderr, re.S | re.M))


@pytest.mark.parametrize(("release", "sample"), [("ad8bf23", "v1"), ("3fefc94", "v2")])
def test_a_release_builds_against_the_libraries_and_answers_as_it_did(tmp_path, release, sample):
    build(release, tmp_path)
    folder = shutil.copytree(ROOT / "tests/formats" / sample, tmp_path / "sample")
    expected = json.loads((folder / "expected.json").read_text())
    queries = "".join(json.dumps(query) + "\n" for query in expected["queries"])

    def run(program, *args):
        return subprocess.run(
            [BIN / program, *args], cwd=folder, input=queries, capture_output=True, text=True, check=True
        ).stdout

    assert [json.loads(line) for line in run("old-serving", "query").splitlines()] == expected["answers"]
    run("old-trainer")
    assert run("old-serving", "query") == run("serving", "query")
