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

from installing import require
from product import BIN, ROOT, clean_environment
from servers import free_port

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```\w*\n(.*?)^```", re.S | re.M)
SCHEMA = json.loads((ROOT / "schemas/engine.schema.json").read_text())
# The tables of the reference leave the keys within these to a section of their own.
SECTIONS_OF_KEYS = {
    "sources": ("sources.md", "Sources"),
    "algorithms.params.rankings": ("configuration.md", "Rankings"),
    "algorithms.params.fields": ("queries.md", "Rules"),
}
# The reference need not repeat the keys within these.
SAME_KEYS_AS = {"algorithms.params.backfillField": "algorithms.params.rankings", "algorithm": "algorithms.params"}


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
    if "curl " in script:
        require("curl")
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
    require("strip")
    with tarfile.open(shell(f"scripts/release {tmp_path}", ROOT).strip()) as archive:
        archive.extractall(tmp_path, filter="data")
    (home,) = tmp_path.glob("crossrec-*/")
    script = """trainer import events.csv; trainer; serving query '{"user": "u1"}'; command -v trainer
    source ../../completions/trainer.bash; complete -p trainer"""
    output = shell(script, home / "configs/shop", home / "bin")
    assert "Tamper" in output and f"{home}/bin/trainer" in output


def code_spans(text):
    prose = FENCED.sub("", text)
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose)]


def code_lines(text):
    return [line for block in FENCED.findall(text) for line in block.replace("\\\n", " ").splitlines()]


def invocations(code):
    """Yields the words of each call of our programs, also of one within `$(...)` or behind another call."""
    for start in re.finditer(r"(?<![\w.-])(?<!scripts/bench )(trainer|serving) ", code):
        unquoted = re.sub(r"""'[^']*'|"[^"]*\"""", "TEXT", code[start.start() :])
        yield re.split(r"[|;&#)]", unquoted)[0].split()


@pytest.fixture
def flags_by_command(project):
    """The flags that each help lists, by program and command. The command `None` is the program alone."""

    def listed(program, *command):
        text = project.run(program, *command, "--help").stdout
        # A flag that a description or an example merely mentions may be another command's.
        entries = re.findall(r"^(?:  (-\w)(?:, (--[\w-]+))?|      (--[\w-]+))", text, re.M)
        return {flag for entry in entries for flag in entry if flag}

    flags = {}
    for program in ["trainer", "serving"]:
        top = project.run(program, "--help").stdout
        commands = set(re.findall(r"^  (\w+)  ", top.split("Commands:")[1].split("\n\n")[0], re.M)) - {"help"}
        flags[program] = {None: listed(program)} | {command: listed(program, command) for command in commands}
    return flags


def test_every_flag_on_a_command_line_belongs_to_that_command(flags_by_command):
    checked = []
    for page in PAGES:
        text = page.read_text()
        for code in code_spans(text) + code_lines(text):
            for program, *words in invocations(code):
                command = next((word for word in words if word in flags_by_command[program]), None)
                flags = [word.split("=")[0] for word in words if re.match(r"--?[a-zA-Z]", word)]
                checked += [(page.name, program, command, flag) for flag in flags]
    assert len(checked) > 100
    wrong = [
        (page, program, command, flag)
        for page, program, command, flag in checked
        if flag not in flags_by_command[program][command]
    ]
    assert wrong == []


def test_every_flag_in_the_manual_exists(flags_by_command):
    known = {flag for commands in flags_by_command.values() for flags in commands.values() for flag in flags}
    text = "".join(page.read_text() for page in PAGES)
    ours = re.sub(r"(cargo|curl|pio|mongoexport|systemctl|scripts/bench) [^`\n]*", "", text)
    assert set(re.findall(r"(?<![\w-])--[a-zA-Z][\w-]*", ours)) - known == set()


def config_keys(schema, path=()):
    """Yields the path of every key. Lists, and names that the user chooses, add nothing to a path."""
    if not isinstance(schema, dict):
        return
    if "$ref" in schema:
        yield from config_keys(SCHEMA["$defs"][schema["$ref"].rsplit("/", 1)[1]], path)
    for key, inner in schema.get("properties", {}).items():
        yield (*path, key)
        yield from config_keys(inner, (*path, key))
    for inner in [schema.get("items"), schema.get("additionalProperties"), *schema.get("anyOf", [])]:
        yield from config_keys(inner, path)


def path_of(code):
    """The code is a path, such as `algorithms[0].params`, or a key with its value, such as `"items": true`."""
    key = code.split(":")[0].strip('"')
    return tuple(key.replace("[0]", "").split("."))


def keys_in_tables(text):
    """Yields the paths that rows name in their first cell, and those of the inner keys that their other cells name.

    A row's key lies within the path that its table's header or its section's heading names, if either does.
    """
    for section in re.split(r"^#+ ", FENCED.sub("", text), flags=re.M):
        heading = section.split("\n")[0]
        for table in re.findall(r"(?:^\|.*\n)+", section, re.M):
            header, _, *rows = [line.split("|")[1:] for line in table.splitlines()]
            named = code_spans(header[0]) or code_spans(heading)
            parent = path_of(named[0]) if named else ()
            yield parent
            for first, *others in rows:
                for key in code_spans(first):
                    path = parent + path_of(key)
                    yield path
                    yield from (path + path_of(inner) for inner in code_spans("|".join(others)))


def keys_in_section(page, heading):
    """The paths that a section names as code, up to the next heading."""
    text = FENCED.sub("", (ROOT / "docs" / page).read_text())
    (section,) = [part for part in re.split(r"^#+ ", text, flags=re.M) if part.startswith(f"{heading}\n")]
    return [path_of(code) for code in code_spans(section)]


def documented_keys():
    paths = set()
    for page in ["configuration.md", "item-ranking.md"]:
        paths.update(keys_in_tables((ROOT / "docs" / page).read_text()))
    for parent, (page, heading) in SECTIONS_OF_KEYS.items():
        paths.update(path_of(parent) + path for path in keys_in_section(page, heading))
    # To name `storage.events` is also to name `storage`.
    return {path[:length] for path in paths for length in range(1, len(path) + 1)}


def test_every_config_key_is_in_the_reference():
    keys = set(config_keys(SCHEMA))
    assert len(keys) > 100
    documented = documented_keys()
    for alias, original in SAME_KEYS_AS.items():
        length = len(path_of(original))
        inner = [path[length:] for path in documented if path[:length] == path_of(original) and path[length:]]
        documented.update(path_of(alias) + path for path in inner)
    assert sorted(".".join(key) for key in keys - documented) == []


def test_the_manuals_configs_fit_the_schema():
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
