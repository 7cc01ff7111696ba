"""Whether the tests can fail: plant one fault at a time in a copy of the source, and run them."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
TESTS_FAILED = 1  # pytest's status; others mean that it could not run


def catcher(fault):
    """The first test that fails with the fault in place, or None."""
    with tempfile.TemporaryDirectory() as folder:
        package = shutil.copytree(ROOT / "src/tomoqml", Path(folder, "tomoqml"))
        source = package / fault["file"]
        text = source.read_text("utf-8")
        if text.count(fault["right"]) != 1:
            raise SystemExit(
                f"{fault['right']!r} must stand once in {fault['file']}: update the list"
            )
        source.write_text(text.replace(fault["right"], fault["wrong"]), "utf-8")
        run = subprocess.run(
            [
                sys.executable,
                "-m",
                "pytest",
                "-qx",
                "--long",
                "-p",
                "no:cacheprovider",
                f"tests/{fault['tests']}",
            ],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": folder},
            capture_output=True,
            text=True,
            check=False,
        )
    if run.returncode not in (0, TESTS_FAILED):
        raise SystemExit(run.stdout + run.stderr)
    failed = re.search(r"^FAILED (\S+)", run.stdout, re.M)
    return failed and failed[1]


def main(words):
    """Try the faults whose descriptions hold all the words."""
    faults = tomllib.loads((ROOT / "validation/planted_faults.toml").read_text("utf-8"))
    found = {}
    for name, fault in faults.items():
        if all(word in name for word in words):
            found[name] = catcher(fault)
            print(f"{name}: {found[name] or 'MISSED'}", flush=True)
    print(f"{sum(map(bool, found.values()))} of {len(found)} faults were caught")
    if not found or not all(found.values()):
        raise SystemExit(1)
