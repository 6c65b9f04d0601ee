"""In every crate, no two top-level modules use each other, directly or through others."""

import graphlib
import re

import pytest

from product import ROOT

CRATES = sorted(path.parent for pattern in ["*/Cargo.toml", "*/*/Cargo.toml"] for path in ROOT.glob(pattern))
CRATES = [crate for crate in CRATES if (crate / "src").is_dir()]


def first_names(text, start):
    """The first name of each path after `start`, as `a` and `c` in `crate::{a::b, c}`."""
    for match in re.finditer(rf"(?<![:\w$]){start}(\w+|\{{.*?\}};)", text, re.DOTALL):
        inner = match[1].removeprefix("{").removesuffix("};")
        while "{" in inner:
            inner = re.sub(r"\{[^{}]*\}", "", inner)
        yield from (path.strip().split("::")[0] for path in inner.split(","))


def uses(source):
    modules = {path.stem for path in source.iterdir() if path.is_dir() or path.suffix == ".rs"} - {"lib", "main"}
    root = next(path for path in [source / "lib.rs", source / "main.rs"] if path.exists()).read_text()
    home = {name: module for module in modules for name in [module, *first_names(root, f"use {module}::")]}
    graph = {module: set() for module in modules}
    for file in source.rglob("*.rs"):
        parts = [part for part in file.relative_to(source).with_suffix("").parts if part != "mod"]
        if parts[0] in modules:
            text = re.sub(r"//.*", "", file.read_text().split("#[cfg(test)]")[0])
            names = [*first_names(text, "crate::"), *first_names(text, "super::" * len(parts))]
            graph[parts[0]] |= {home[name] for name in names if name in home} - {parts[0]}
    return graph


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: crate.name)
def test_imports_run_one_way(crate):
    graph = uses(crate / "src")
    assert any(graph.values())
    graphlib.TopologicalSorter(graph).prepare()
