"""Install tomoqml outside the checkout, and run the demo there with no network.

python .ci/check_install.py wheel|git [PYTHON]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# Runs the installed command, and makes any use of the network an error.
OFFLINE = """
import runpy, sys

def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        raise SystemExit(f"the network was used: {event} {arguments}")

sys.addaudithook(refuse)
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def main(source, python=sys.executable):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(*command):
            subprocess.run(command, cwd=folder, check=True)

        package = f"git+{ROOT.as_uri()}"
        if source == "wheel":
            # The wheel is built from the source archive, so that both are checked.
            built = [sys.executable, "-m", "build", "--outdir", folder, ROOT]
            subprocess.run(built, check=True, stdout=subprocess.DEVNULL)
            (package,) = folder.glob("*.whl")
        run(python, "-m", "venv", "env")
        inside = folder / "env/bin/python"
        run(inside, "-m", "pip", "install", "--quiet", "--no-compile", package)
        for command in (["demo"], ["init"], ["show", "demo.h5", "--pair", "a1", "b1"]):
            run(inside, "-c", OFFLINE, folder / "env/bin/tomoqml", *command)
        missing = [
            n for n in ("demo.h5", "demo_spectra.png", "job.toml") if not (folder / n).exists()
        ]
        if missing:
            raise SystemExit(f"the installed command did not write {missing}")
        run(inside, "--version")


main(*sys.argv[1:])
