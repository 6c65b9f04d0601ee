"""The README and the manual: their commands run, and their configs, flags, keys and links exist."""

import json
import os
import re
import shutil
import signal
import subprocess
import tarfile

import jsonschema
import pytest

from product import BIN, ROOT, clean_environment
from servers import free_port

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SCHEMA = json.loads((ROOT / "schemas/engine.schema.json").read_text())


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def shell(script, folder, programs=BIN):
    env = clean_environment() | {"CROSSREC_SKIP_BUILD": "1", "CROSSREC_BIN": str(BIN), "no_proxy": "*"}
    env["PATH"] = f"{programs}:{env['PATH']}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    run = subprocess.Popen(["bash", "-e", "-c", script], cwd=folder, env=env, start_new_session=True, **pipes)
    try:
        output, errors = run.communicate(timeout=120)
    except subprocess.TimeoutExpired:
        os.killpg(run.pid, signal.SIGKILL)
        raise
    assert run.returncode == 0, output + errors
    return output


def rounded(text):
    """The manual shows a command's output right after it, with long fractions cut to two places."""
    return re.sub(r"\d+\.\d{5,}", lambda number: f"{float(number[0]):.2f}", text)


def write_movielens(folder):
    """Two circles of viewers, in both editions' formats. Odd films are comedies."""
    ratings = [(user, film, 4, 978300000 + film) for user in range(1, 21) for film in range(1, 41)]
    ratings = [row for row in ratings if (row[0] <= 10) == (row[1] <= 20) and (row[0] + row[1]) % 3]
    films = [(film, f"Café {film}, The (1999)", "Comedy|Drama" if film % 2 else "Drama") for film in range(1, 41)]
    for edition in ["ml-1m", "ml-latest-small"]:
        (folder / edition).mkdir()
    for name, rows, header in [
        ("ratings", ratings, "userId,movieId,rating,timestamp"),
        ("movies", films, "movieId,title,genres"),
    ]:
        (folder / f"ml-1m/{name}.dat").write_text("".join("::".join(map(str, row)) + "\n" for row in rows), "latin-1")
        lines = [",".join(f'"{cell}"' if "," in str(cell) else str(cell) for cell in row) for row in rows]
        (folder / f"ml-latest-small/{name}.csv").write_text("\r\n".join([header, *lines]))


@pytest.fixture
def checkout(tmp_path):
    for folder in ["scripts", "configs"]:
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("data", "best.json", "ml-*"))
    write_movielens(tmp_path / "configs/movielens")
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name)
def test_the_commands_run(checkout, page):
    queries = free_port()
    events = free_port()
    script = "".join(blocks(page, "sh")).replace(":8000", f":{queries}").replace(":7070", f":{events}")
    script = re.sub(r"(serving.*) &$", rf"\1 --port {queries} --event-port {events} &", script, flags=re.M)
    output = shell(f"scripts/demo >/dev/null\n{script}", checkout)
    assert output and '"warnings"' not in output and '"itemScores":[]' not in output
    for shown in re.findall(r"^```\n\n```text\n(.*?)^```", page.read_text(), re.S | re.M):
        assert all(rounded(line) in rounded(output) for line in shown.splitlines()), shown


def test_the_demo_recommends_what_goes_together(checkout):
    pages = shell("scripts/demo", checkout).split("serving query")[1:]
    expected = ["Tamper", "Bread flour", "Sleeping bag", "Gas cartridge", "Solo tent", "Head torch", "Dough scraper"]
    assert all(item in page for item, page in zip(expected, pages, strict=True))


@pytest.mark.parametrize("edition", [0, 1])
def test_each_movielens_edition_gives_unrated_comedies_of_the_users_circle(checkout, edition):
    *imports, query = blocks(ROOT / "docs/movielens.md", "sh")
    script = imports[edition].replace("cd configs/movielens\n", "") + query
    results = json.loads(shell(script, checkout / "configs/movielens").splitlines()[-1])["itemScores"]
    assert len(results) == 5 and all(int(result["item"]) % 2 for result in results)
    # Dithering may push one of the three off the page. The other circle's comedies are merely alike.
    scores = [[result["score"] for result in results if (result["item"] in {"5", "11", "17"}) == own] for own in (1, 0)]
    assert min(scores[0]) > max(scores[1])
    assert results[0]["properties"] == {"title": f"Café {results[0]['item']}, The (1999)"}


def test_the_release_archive_runs_the_main_job_by_itself(tmp_path):
    with tarfile.open(shell(f"scripts/release {tmp_path}", ROOT).strip()) as archive:
        archive.extractall(tmp_path, filter="data")
    (home,) = tmp_path.glob("crossrec-*/")
    script = """trainer import events.csv; trainer; serving query '{"user": "u1"}'; command -v trainer
    source ../../completions/trainer.bash; complete -p trainer"""
    output = shell(script, home / "configs/shop", home / "bin")
    assert "Tamper" in output and f"{home}/bin/trainer" in output


def test_every_flag_in_the_manual_exists(project):
    helps = ""
    for program in ["trainer", "serving"]:
        top = project.run(program, "--help").stdout
        commands = set(re.findall(r"^  (\w+)  ", top.split("Commands:")[1].split("\n\n")[0], re.M)) - {"help"}
        helps += top + "".join(project.run(program, command, "--help").stdout for command in commands)
    text = "".join(page.read_text() for page in PAGES)
    lines = [
        line for line in text.splitlines() if not re.search(r"cargo |pio export|mongoexport --|scripts/bench", line)
    ]
    flags = re.compile(r"(?<![\w-])--[a-zA-Z][\w-]*")
    assert set(flags.findall(re.sub(r"curl .*", "", "\n".join(lines)))) <= set(flags.findall(helps))


def test_every_config_key_is_in_the_manual_and_its_examples_fit_the_schema():
    text = "".join(page.read_text() for page in PAGES)
    keys = {key for part in [SCHEMA, *SCHEMA["$defs"].values()] for key in part.get("properties", {})}
    assert {key for key in keys if not re.search(rf"\b{key}\b", text)} == set()
    for page in PAGES:
        for example in blocks(page, "json"):
            jsonschema.validate(json.loads(example), SCHEMA)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]
