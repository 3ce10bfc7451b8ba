"""Run the benchmarks, and print them as Markdown."""

import argparse
import importlib
import time

from benchmarks._machine import describe

# Each is a module of this package, with a docstring and `run(quick)`, which yields blocks of Markdown.
SECTIONS = (
    "peers",
    "long_jobs",
    "decisions",
    "regression",
    "histories",
    "endless",
    "engines",
    "estimators",
    "accuracy",
    "reliability",
    "dynamics",
    "risk",
    "scaling",
    "memory",
    "workers",
    "noise",
    "feedback",
    "search",
    "choosing",
    "startup",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes, which show only that each section works")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")

    print(f"# Benchmarks\n\n{describe()}\n")
    if options.quick:
        print("This is a quick run. The targets are set for the full sizes, so meeting them means little.\n")
    for name in options.sections or SECTIONS:
        section, start = importlib.import_module(f"benchmarks.{name}"), time.perf_counter()
        print(f"## {name}\n\n{(section.__doc__ or '').strip()}\n", flush=True)
        for block in section.run(options.quick):
            print(f"{block}\n", flush=True)
        print(f"This section took {time.perf_counter() - start:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
