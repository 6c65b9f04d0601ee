"""The wheel as a user gets it: in a fresh environment outside the checkout, with no Rust on the path."""

import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from product import BIN, ROOT, clean_environment


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    env = clean_environment() | {"CROSSREC_SKIP_BUILD": "1", "CROSSREC_BIN": str(BIN)}
    run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=ROOT, env=env)
    (built,) = folder.glob("*.whl")
    return built


@pytest.fixture(scope="module")
def home(wheel, tmp_path_factory):
    """A fresh environment, with only the wheel and what it asks for."""
    home = tmp_path_factory.mktemp("notebook")
    run(sys.executable, "-m", "venv", home / "venv")
    run(home / "venv/bin/pip", "install", "--quiet", "--disable-pip-version-check", wheel)
    shutil.copytree(ROOT / "configs/shop", home / "configs/shop", ignore=shutil.ignore_patterns("data"))
    return home


def as_user(home, *command):
    return run(*command, cwd=home, env={"PATH": f"{home}/venv/bin", "HOME": str(home)})


def test_the_wheel_is_typed_and_names_its_platform(wheel):
    assert "crossrec/py.typed" in zipfile.ZipFile(wheel).namelist() and "-py3-none-manylinux_2_" in wheel.name


def test_the_main_job_needs_only_pyarrow(home):
    script = """import crossrec, importlib.util
assert not importlib.util.find_spec("pandas")
print(crossrec.fit("configs/shop/events.csv", folder="main").recommend(["u1"], n=1).to_pylist())"""
    assert "Tamper" in as_user(home, "python", "-c", script)
    assert "Tamper" in as_user(home, "serving", "--config", "main/engine.json", "query", '{"user": "u1"}')


def test_the_module_on_every_kind_of_frame(home, tmp_path):
    # The environment borrows pandas, Polars, implicit and pytest from this one, so that they are not fetched twice.
    shutil.copytree(ROOT / "tests/wheel", tmp_path / "checks", ignore=shutil.ignore_patterns("__pycache__"))
    for page in ["README.md", "docs/python.md"]:
        shutil.copy(ROOT / page, tmp_path / "checks")
    shutil.copytree(home / "configs", tmp_path / "checks/configs")
    borrowed = next(Path(home).glob("venv/lib/*/site-packages")) / "borrowed.pth"
    borrowed.write_text(sysconfig.get_path("purelib"))
    try:
        output = as_user(home, "python", "-m", "pytest", "-q", tmp_path / "checks/module_checks.py")
    finally:
        borrowed.unlink()
    assert " passed" in output and "skipped" not in output
