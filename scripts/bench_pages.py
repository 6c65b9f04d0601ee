"""Each page of a shop beside its strongest plain baseline, on a gift shop's sales and on a grocer's."""

import argparse
from pathlib import Path

from bench_accuracy import load
from benchmarking import header, project_on, row, stage_times
from product import BIN, Project, measure

SHOPS = ["online-retail", "complete-journey"]


def load_grocer(project: Project, folder: Path) -> None:
    columns = ["--user", "household_id", "--item", "product_id", "--time", "transaction_timestamp"]
    project.trainer(
        "import", folder / "transactions.parquet", *columns, "--event", "purchase", "--where", "quantity > 0"
    )
    described = ["--keep", "department,product_category,product_type,package_size,brand"]
    project.trainer("import", folder / "products.parquet", "--properties", "--item", "product_id", *described)


def judge(folder: Path) -> None:
    with project_on(None) as project:
        project.configure(["purchase"], blacklistEvents=[])
        (load if folder.name == "online-retail" else load_grocer)(project, folder)
        header(folder.name, "measure", "model", "baseline", "strongest baseline", "verdict", "most shown")
        for page in project.json("eval", "--keep-properties")["pages"]:
            figures = [f"{page[name]:.4f}" for name in ["model", "baseline"]]
            most_shown = f"{page['mostShown']['share']:.1%}" if "mostShown" in page else ""
            row(page["page"], page["measure"], *figures, page["baselineName"], page["verdict"], most_shown)
        training = measure([BIN / "trainer"], project.folder)
        print(f"\nTraining takes {training.seconds:.1f} s and {training.peak_megabytes:.0f} MB: {stage_times(project)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder for each data set; see docs/benchmarks.md")
    parser.add_argument("--sets", nargs="*", choices=SHOPS, default=SHOPS)
    args = parser.parse_args()
    for name in args.sets:
        judge(args.data.resolve() / name)


if __name__ == "__main__":
    main()
