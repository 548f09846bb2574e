"""Peak memory and time of `iesenv simulate` on a made-up district of 1,000 nodes a carrier, at 15 minutes.

python -m benchmarks.streaming [FORMAT DAYS]...

By default, a year in Parquet and a month in CSV. They need 6 GB in the temporary folder, and Linux or macOS.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import iesenv
from benchmarks.harness import show
from tests.districts import district_tables

NODES = 1000


def district(days: int) -> iesenv.Case:
    settings, tables = district_tables(0, nodes=NODES, steps=96 * days, minutes=15, operated=True)
    tables["heat_pipes"]["u_w_per_m_k"] *= 30 / NODES  # The loads shrink likewise, and the water would arrive cold.
    return iesenv.Case(settings, **tables)


def measure(format: str, days: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        case, out = Path(folder, "case"), Path(folder, "out")
        district(days).save(case)
        line = [sys.executable, "-m", "optim.cli", "simulate", str(case), "--out", str(out), "--format", format]
        _, status, usage = os.wait4(subprocess.Popen(line, stdout=subprocess.DEVNULL).pid, 0)
        if status:
            sys.exit("The simulation failed.")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        written = sum(file.stat().st_size for file in out.iterdir())
    figures = f"{peak / 1e6:.0f} MB of memory, {usage.ru_utime + usage.ru_stime:.0f} CPU-s, {written / 1e9:.2f} GB"
    show(f"{days} days on {NODES:,} nodes a carrier, as {format}", figures)


if __name__ == "__main__":
    iesenv.simulate("park", hours=1)  # Compiling is not to count.
    words = sys.argv[1:] or ["parquet", "365", "csv", "30"]
    for format, days in zip(words[::2], words[1::2], strict=True):
        measure(format, int(days))
