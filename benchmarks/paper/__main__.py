"""Reproduce the paper's tables and figures, and print them beside the published numbers.

Each part saves its numbers in the output folder. The report covers every part saved there, so
the parts can be run one at a time.
"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.paper import all_knots, borehole, ccpp, one_dimension

PARTS = {"1d": one_dimension, "all-knots": all_knots, "borehole": borehole, "ccpp": ccpp}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few repetitions, smaller data")
    parser.add_argument("--data", type=Path, help="a folder with ccpp.csv or ccpp.csv.gz")
    parser.add_argument("--out", type=Path, help="default: build/paper, or build/paper-quick")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=list(PARTS),
        default=list(PARTS),
        help="the parts to run; name none to redraw the report from saved numbers",
    )
    options = parser.parse_args(arguments)
    out = options.out or Path("build", "paper-quick" if options.quick else "paper")
    table = None
    if options.data and "ccpp" in options.only:
        try:
            table = ccpp.load(options.data)
        except (OSError, ValueError) as error:
            parser.error(str(error))
    out.mkdir(parents=True, exist_ok=True)

    for name in options.only:
        if name == "ccpp" and table is None:
            print("ccpp: skipped; pass --data FOLDER, with ccpp.csv in it", file=sys.stderr)
            continue
        start = time.process_time()
        # The matrices are small, and one thread makes the sums the same on any number of cores.
        with threadpool_limits(1):
            results = PARTS[name].run(options.quick, *([table] if name == "ccpp" else []))
        (out / f"{name}.json").write_text(json.dumps(results), encoding="utf-8")
        print(f"{name}: done in {time.process_time() - start:.0f} CPU seconds", file=sys.stderr)

    report = "\n\n".join(
        part.report(json.loads(saved.read_text(encoding="utf-8")), out)
        for name, part in PARTS.items()
        if (saved := out / f"{name}.json").exists()
    )
    (out / "report.md").write_text(report + "\n", encoding="utf-8")
    print(report)
    print(f"The report and its figures are in {out}", file=sys.stderr)


if __name__ == "__main__":
    main()
