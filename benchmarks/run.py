"""Measure macmem and its peers side by side: `python benchmarks/run.py [SECTION...]`."""

import os
import platform
import sys
from importlib import import_module

SECTIONS = ("environments", "simulation", "learning", "waiting")


def main() -> None:
    sections = sys.argv[1:] or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| What | Ours | Beside | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    for section in sections:
        for line in import_module(section).lines():
            target = f"{'<=' if line.ceiling else '>='} {line.target:g}"
            cells = (line.what, line.ours, line.beside, f"{line.ratio:.3g}", target)
            print(f"| {' | '.join(cells)} | {'yes' if line.met else 'NO'} |", flush=True)


if __name__ == "__main__":
    main()
