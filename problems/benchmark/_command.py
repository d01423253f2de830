"""`python -m problems bench`."""

import argparse
import csv
import itertools
from dataclasses import asdict, fields
from fnmatch import fnmatch
from importlib.util import find_spec
from pathlib import Path

from ._measure import Row
from ._peers import installed
from ._report import draw, line, summary
from ._runner import run
from ._solvers import OPTIONAL, resolve
from ._suites import SUITES

COLUMNS = [column.name for column in fields(Row) if column.name != "trace"]
TRACED_SUITES = "simplex", "large"  # elsewhere runs are too short, or judging a point too dear


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "suites:\n" + "\n".join(f"  {name:19}{s.about}" for name, s in SUITES.items())
    add = parser.add_argument
    add("suite", choices=SUITES, metavar="SUITE")
    add("--solvers", nargs="+", metavar="NAME", help="known names, or yours as module:function")
    add("--problems", nargs="+", metavar="PATTERN", help="only these; * is a wildcard")
    add("--time-limit", type=float, metavar="SECONDS", help="for each run")
    add("--folder", type=Path, help="where the suite's data files are")
    add("--workers", type=int, default=1, help="problems run at once (default 1, for true times)")
    add("--threads", type=int, default=1, help="BLAS threads of every solver (default 1)")
    add("--output", type=Path, default=Path("bench-results"), help="folder for the CSV and plot")


def bench(given: argparse.Namespace) -> int:
    """Run a suite, writing each row as it finishes."""
    suite = SUITES[given.suite]
    seconds = suite.seconds if given.time_limit is None else given.time_limit
    if not 0 < seconds < 1e6 or min(given.workers, given.threads) < 1:
        raise ValueError("--time-limit, --workers and --threads must be positive")
    present = [name for name in suite.solvers if name not in OPTIONAL or installed(name)]
    solvers = list(dict.fromkeys(given.solvers or present))
    if not given.solvers and len(present) < len(suite.solvers):
        print(f"Not installed: {', '.join(sorted(set(suite.solvers) - set(present)))}")
    for name in solvers:
        resolve(name)
    patterns = given.problems or ["*"]
    cases = [c for c in suite.cases(given.folder) if any(fnmatch(c.name, p) for p in patterns)]
    if not cases:
        raise ValueError(f"--problems: nothing in {given.suite} matches {patterns}")
    given.output.mkdir(parents=True, exist_ok=True)
    names = (f"{given.suite}{f'-{k}' * (k > 1)}.csv" for k in itertools.count(1))
    path = next(given.output / name for name in names if not (given.output / name).exists())
    rows: list[Row] = []
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, COLUMNS, extrasaction="ignore")
        writer.writeheader()

        def record(row: Row) -> None:
            rows.append(row)
            writer.writerow(asdict(row))
            file.flush()
            print(f"[{len(rows):3}/{len(cases) * len(solvers)}] {line(row)}", flush=True)

        try:
            traced = cases[0] if given.suite in TRACED_SUITES else None
            run(
                cases,
                solvers,
                record,
                seconds=seconds,
                workers=given.workers,
                threads=given.threads,
                fresh=suite.fresh,
                traced=traced,
            )
        except KeyboardInterrupt:
            print(f"Interrupted. The finished rows are in {path}")
            return 130
    print(f"\n{summary(rows, solvers)}\nRows: {path}")
    if find_spec("matplotlib") is None:
        print("For plots, install matplotlib.")
    else:
        draw(rows, solvers, given.suite, path.with_suffix(".png"))
        print(f"Plot: {path.with_suffix('.png')}")
    return 0
