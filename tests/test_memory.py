"""What grows with the data keeps to --memory-limit, and no small file takes much. Benchmarks hold the exact peaks."""

import gzip
import io
import json
import re
import resource
import struct
import subprocess
import tarfile
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from product import BIN
from samples import change, merge, tastes, usage

NAMES = ["purchase", "view"]


def named_limit(project, *command):
    return re.search(r"at least (\d+M)", project.refusal(*command, "--memory-limit", "4M"))[1]


def test_one_refusal_names_a_limit_for_properties_merges_and_targets_together(project):
    items = [change("$set", f"i{n}", {"stock": 1}) for n in range(6000)]
    details = [change("$set", f"i{n}", {f"p{k}": ["a", "b"] for k in range(8)}, 1) for n in range(6000)]
    merges = [merge(f"u{n}", f"cookie{n}") for n in range(6000)]
    views = [usage("view", "u0", f"page{n}") for n in range(30_000)]
    project.configure(NAMES).add([*tastes(), *items, *details, *merges, *views])
    limit = named_limit(project)
    # The later properties alone take 14 MB.
    assert 40 < int(limit[:-1]) < 100
    project.train("--memory-limit", limit)
    assert project.manifest()["counts"]["items"] == 6012


def test_a_catalogue_import_holds_only_what_it_compares(project):
    rows = "".join(f"i{n},brand {n},a title of item {n}\n" for n in range(20_000))
    (project.configure(NAMES).folder / "items.csv").write_text("sku,brand,title\n" + rows)
    command = ["import", "items.csv", "--properties", "--sync"]
    assert "20,000 new" in project.trainer(*command, "--memory-limit", named_limit(project, *command))
    assert "20,000 unchanged" in project.trainer(*command, "--memory-limit", named_limit(project, *command))
    (project.folder / "one.csv").write_text("sku,brand\ni1,other\n")
    assert "1 changed" in project.trainer("import", "one.csv", "--properties", "--memory-limit", "1M")


def test_more_merges_than_fit_are_compacted_and_exported_alike(project):
    events = [one for n in range(15_000) for one in [usage("view", f"cookie{n}", "i"), merge(f"u{n}", f"cookie{n}", 1)]]
    deletions = [change("$delete", f"u{n}", at=2, entity_type="user") for n in range(0, 15_000, 3)]
    expected = project.configure(NAMES).add(events + deletions).export()
    assert "10,000 events: of deleted users" in project.trainer("compact", "--memory-limit", "8M")
    found = map(json.loads, project.run("trainer", "export", "--memory-limit", "8M").stdout.splitlines())
    assert sorted(found, key=str) == sorted(expected, key=str) and len(expected) == 25_000


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def xlsx(last_cell, strings=""):
    links = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    cells = {"A1": "user", "B1": "item", "A2": "u", "B2": "i", last_cell: "note"}
    rows = "".join(f'<row><c r="{at}" t="inlineStr"><is><t>{text}</t></is></c></row>' for at, text in cells.items())

    def relation(kind, target):
        return f'<Relationships><Relationship Id="r" Type="{links}/{kind}" Target="{target}"/></Relationships>'

    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": relation("officeDocument", "xl/workbook.xml"),
            "xl/workbook.xml": f'<workbook xmlns:r="{links}"><sheets><sheet name="a" r:id="r"/></sheets></workbook>',
            "xl/_rels/workbook.xml.rels": relation("worksheet", "worksheets/a.xml"),
            "xl/worksheets/a.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
            "xl/sharedStrings.xml": f"<sst {strings}></sst>",
        }
    )


def ods():
    attributes = 'table:number-columns-repeated="90" office:value-type="string"'
    cell = f"<table:table-cell {attributes}><text:p>x</text:p></table:table-cell>"
    row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
    content = f'<office:spreadsheet><table:table table:name="a">{row}</table:table></office:spreadsheet>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest:manifest/>", "content.xml": content})


def tar_with_a_long_name():
    header = tarfile.TarInfo("././@LongLink")
    header.type = tarfile.GNUTYPE_LONGNAME
    header.size = 900 << 20
    return gzip.compress(header.tobuf(tarfile.GNU_FORMAT)) + gzip.compress(b"a" * (1 << 20)) * 900


def parquet(table, **options):
    file = io.BytesIO()
    pq.write_table(pa.table(table), file, **options)
    return file.getvalue()


def parquet_with_many_row_groups():
    file = parquet({"user": ["u"], "item": ["i"]})
    [length] = struct.unpack("<I", file[-8:-4])
    # The number of rows, and then the head of the list of row groups.
    footer = file[-8 - length : -8].replace(b"\x16\x02\x19\x1c", b"\x16\x02\x19\xfc\xff\xff\xff\xff\x07", 1)
    assert len(footer) > length
    return file[: -8 - length] + footer + struct.pack("<I", len(footer)) + b"PAR1"


def parquet_with_a_large_dictionary():
    file = parquet({"user": ["u" * 40], "item": ["i"]}, compression="none")
    # The head of the dictionary's page with its one entry. The text gives up as many bytes as the count gains.
    forged = re.sub(
        rb"\x15\x58\x15\x58\x4c\x15\x02(.{5,9})uuuu",
        rb"\025\120\025\120\114\025\376\377\377\377\017\1",
        file,
        count=1,
        flags=re.S,
    )
    assert forged != file
    return forged


def parquet_with_a_repeated_text():
    ids = pa.DictionaryArray.from_arrays(pa.array([0] * 9000, pa.int32()), ["x" * 300_000])
    return parquet({"user": ["u"] * 9000, "item": ["i"] * 9000, "note": ids}, compression="zstd")


SMALL_FILES = {
    "a stray cell": (lambda: xlsx("CQ1048576"), "would import 1 events"),
    "a count of strings": (lambda: xlsx("C1", 'uniqueCount="4000000000"'), "workbook|would import 1 events"),
    "a repeated cell": (ods, "the workbook unpacks to far more"),
    "a long name": (tar_with_a_long_name, "name or attributes are too long"),
    "empty cells": (lambda: gzip.compress(b"user,item\nu,i\n" + (b"a" + b"," * 900_000 + b"\n") * 100), "20000 cells"),
    "empty lines": (lambda: gzip.compress(b"user,item\nu,i" + b"\n" * 30_000_000), "would import 1 events"),
    "a list": (lambda: json.dumps({"user": "u" * 500_000, "item": [1] * 100_000}).encode(), "would repeat"),
    "row groups": (parquet_with_many_row_groups, "claims more than it holds"),
    "a dictionary": (parquet_with_a_large_dictionary, "claims more entries"),
    "a repeated text": (parquet_with_a_repeated_text, "would import 9,000 events"),
}


@pytest.mark.parametrize("name", SMALL_FILES)
def test_no_small_file_takes_gigabytes(project, name):
    make, expected = SMALL_FILES[name]
    (project.configure(NAMES).folder / "small").write_bytes(make())
    command = [BIN / "trainer", "import", "small", "--event", "view", "--skip-bad-rows", "--dry-run", "--threads", "2"]
    # The allocator reserves a gigabyte at the start, and would end the program where it cannot have more.
    most = (1500 << 20,) * 2
    done = subprocess.run(
        command,
        cwd=project.folder,
        env=project.env,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, most),
    )
    assert done.returncode in [0, 2] and re.search(expected, done.stdout + done.stderr), done.stderr[-500:]
