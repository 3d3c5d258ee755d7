"""Write docs/results.md from the files that the benchmarks left in `results/`."""

import json

from benchmarks import harness

PAGE = harness.ROOT / "docs" / "results.md"
# A results file goes under the first heading that has a prefix of its name.
SECTIONS = {
    "Speed": ("against_release", "feeding", "streams"),
    "Real data": ("field",),
    "The monitor": ("monitor",),
    "ForecastAD": ("forecastad",),
    "Laser KDE grid": ("laser", "kde"),
    "Flows": ("flows", "cycles"),
    "Scalogram autoencoder": ("scalogram",),
    "The solar-plant study": ("study", "labelling", "cvae", "drift"),
    "Alarms, reports and scale": ("",),
}
OPENING = """# Results

Each table follows the command that measured it. A benchmark stores its tables in `benchmarks/results/`, and
`python -m benchmarks.results_page` writes this page from them. Run benchmarks from a clone with the `bench` extra;
those on real data take the folder of [public data sets](benchmarks.md) as `--data`. Nothing here ran on a GPU or TPU.
The defaults are tuned on much of it: see [how things were evaluated](benchmarks.md#how-things-were-evaluated).
"""


def render() -> str:
    """The page."""
    files = {path.stem: json.loads(path.read_text()) for path in sorted(harness.RESULTS.glob("*.json"))}
    machines = {document["hardware"] for document in files.values()}
    parts = [OPENING.rstrip(), *([f"Hardware: {min(machines)}."] if len(machines) == 1 else [])]
    for heading, prefixes in SECTIONS.items():
        documents = [files.pop(name) for name in list(files) if name.startswith(prefixes)]
        if documents:
            parts.append(f"## {heading}")
        for document in documents:
            source = f"`{document['command']}`" + (f", on {document['hardware']}" if len(machines) > 1 else "")
            for table in document["tables"]:
                parts += [f"### {table['title']}", source, harness.markdown(harness.Table(**table))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
