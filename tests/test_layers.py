"""The code has the layers that docs/architecture.md draws, and no two modules of one folder use each other."""

import graphlib
import re

import pytest

from product import ROOT

CRATES = sorted(path.parent for pattern in ["*/Cargo.toml", "*/*/Cargo.toml"] for path in ROOT.glob(pattern))
CRATES = [crate for crate in CRATES if (crate / "src").is_dir()]


ARCHITECTURE = (ROOT / "docs/architecture.md").read_text()


def spelled_out(tree):
    """Each path of a `use`, as `a::b` and `a::c` for `a::{b, c}`."""
    while inner := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        paths = [inner[1] + name.strip() for name in inner[2].split(",") if name.strip()]
        tree = tree[: inner.start()] + ",".join(paths) + tree[inner.end() :]
    return [path.split(" as ")[0].strip().split("::") for path in tree.split(",")]


def module_of(file, source):
    return tuple(part for part in file.relative_to(source).with_suffix("").parts if part not in ("mod", "lib", "main"))


def uses(source):
    """Pairs of a module and another that it uses, each as a path from the crate's root."""
    texts = {
        module_of(file, source): re.sub(r"//.*", "", file.read_text().split("#[cfg(test)]")[0])
        for file in source.rglob("*.rs")
        if file.stem != "tests"
    }
    # A name that a folder re-exports counts as a use of the module that defines it.
    homes = {
        (*module, path[-1]): (*module, path[0])
        for module, text in texts.items()
        for tree in re.findall(r"^pub use (.*?);", text, re.S | re.M)
        for path in spelled_out(tree)
    }
    for module, text in texts.items():
        for tree in re.findall(r"(?<![:\w$])(?:crate|super)::(?:[\w:]*\{.*?\}(?=;)|[\w:]+)", text, re.S):
            for path in spelled_out(tree):
                up = path.count("super")
                used = (*module[: len(module) - up], *path[up:]) if up else tuple(path[1:])
                used = next((homes[used[:end]] for end in range(1, len(used) + 1) if used[:end] in homes), used)
                while used not in texts:
                    used = used[:-1]
                yield module, used


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: crate.name)
def test_imports_run_one_way(crate):
    graph = {}
    for module, used in uses(crate / "src"):
        fork = next((at for at, pair in enumerate(zip(module, used, strict=False)) if pair[0] != pair[1]), None)
        if fork is not None:
            graph.setdefault(module[: fork + 1], set()).add(used[: fork + 1])
    assert graph
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("program", ["trainer", "trainer/ingest", "serving"])
def test_each_layer_uses_only_those_below_it(program):
    drawing = ARCHITECTURE.split(f"```text\n{program}/src/\n")[1].split("```")[0]
    lines = [re.split(r"  +", line.strip())[0] for line in drawing.splitlines()]
    level = {name: at for at, line in enumerate(lines) for name in re.findall(r"(\w+)(?:\.rs|/)", line)}
    assert set(level) == {path.stem for path in (ROOT / program / "src").iterdir()}
    pairs = {(module[0], used[0]) for module, used in uses(ROOT / program / "src") if module and used}
    assert {(module, used) for module, used in pairs if module != used and level[module] >= level[used]} == set()


def test_each_crate_uses_the_crates_that_its_row_names():
    rows = dict(re.findall(r"^\| `([\w/]+)/` \|.*\|(.*)\|$", ARCHITECTURE, re.M))
    documented = {folder: set(re.findall(r"`(\w+)`", used)) for folder, used in rows.items()}
    assert documented == {
        str(crate.relative_to(ROOT)): set(re.findall(r"^crossrec-(\w+)\.", (crate / "Cargo.toml").read_text(), re.M))
        for crate in CRATES
    }
