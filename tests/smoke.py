"""Every command once, on small inputs and without pytest: `make lowest` runs this."""

import contextlib
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .reference_tables import ROOT

PROBLEM = f"""
[grid]
z = [12, 16]

[free]
"pop2.epsilon" = {{ log_uniform = [0.01, 0.5] }}
"pop2.alpha" = {{ normal = [0.5, 0.02] }}

[[data]]
kind = "uvlf"
path = '{ROOT / "examples" / "galaxies.csv"}'
"""
COMMANDS = [
    "fit problem.toml --starts 1 --quiet",
    "fisher problem.toml best.toml --quiet",
    "sample problem.toml --draws 100 --chains 2 --target-acceptance 0.85 --quiet",
    "evidence problem.toml --quiet",
    "derive chain.nc tau",
    "summary chain_derived.nc --latex table.tex --getdist root",
    "predict chain.nc --draws 8",
    "check chain.nc problem.toml",
    "sweep problem.toml --samples 8",
    "map --size 64 --cells 16",
    "run problem.toml --out result.nc",
    "run result.nc",  # from the compiled code that the last one kept
]
# Only downloads, some formats of tables and CLASS runs import these.
IMPORTED_ON_USE = ["astropy.table", "filelock", "openpyxl", "pooch", "yaml"]


def main():
    for name in IMPORTED_ON_USE:
        importlib.import_module(name)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("problem.toml").write_text(PROBLEM)
        environment = os.environ | {"ZEUSJAX_CACHE": folder}
        for command in COMMANDS:
            print(f"$ zeusjax {command}", flush=True)
            arguments = [sys.executable, "-m", "zeusjax", *command.split()]
            subprocess.run(arguments, env=environment, check=True)


if __name__ == "__main__":
    main()
