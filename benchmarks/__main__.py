"""Run all benchmarks, or those named: `python -m benchmarks [NAME]...`."""

import argparse
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def scripts() -> list[str]:
    """The modules here that can be run, as against those they share."""
    paths = sorted(set(FOLDER.glob("[!_]*.py")) - {FOLDER / "generated.py"})  # which only writes cases
    return [path.stem for path in paths if 'if __name__ == "__main__":' in path.read_text(encoding="utf-8")]


def main() -> None:
    known = scripts()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Run the benchmarks in turn.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}; by default all")
    names = parser.parse_args().names or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}")
    failed = []
    for name in names:
        print(f"\n== {name} ==", flush=True)
        # A process each, so that none finds another's caches warm or its memory taken.
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=FOLDER.parent).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
