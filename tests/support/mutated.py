"""Feed damaged files to every reader, under a limit on memory, and report the worst case.

    python tests/support/mutated.py FOLDER TRIALS [SEED]

It stops at the first outcome that is neither a value nor an InputError, and leaves that file.
"""

import contextlib
import json
import re
import resource
import sys
import time
import warnings
from pathlib import Path

import forms
import numpy as np
import psutil
from helpers import damaged

import tomoqml as tq

#: What reading may add to the process. The files are smaller than 300 kB.
CAP = 300e6
VALUES = [
    *("0", "-1", "1", "3", "999", "4096", "8192", "65536", "2147483648", "9" * 19, "1E308", "1.5"),
    *("T", "", "''", "'x'", "'NESTED'", "'999999999D'", "'0E'", "'1PE(9)'", "'16X'", "'2C'", "'L'"),
]
KEYWORDS = [
    *(
        "NSIDE",
        "ORDER",
        "GRAIN",
        "FIRSTPIX",
        "LASTPIX",
        "INDXSCHM",
        "BAD_DATA",
        "MIN-LPOL",
        "THEAP",
    ),
    *(
        "TSCAL1",
        "TZERO2",
        "TNULL1",
        "TDIM1",
        "BSCALE",
        "BLANK",
        "ZIMAGE",
        "GROUPS",
        "CONTINUE",
        "END",
    ),
]


def with_another_card(content, rng):
    """A FITS file with one value, or one whole card, of a header replaced."""
    cards = [m.start() for m in re.finditer(rb"[A-Z0-9_ -]{8}= ", content) if not m.start() % 80]
    at = forms.pick(rng, *cards)
    key = forms.pick(rng, *KEYWORDS) if rng.random() < 0.3 else content[at : at + 8].decode()
    card = f"{key:8}= {forms.pick(rng, *VALUES):>20}".ljust(80)
    return content[:at] + card.encode() + content[at + 80 :]


def mutated(content, rng):
    kind = rng.random()
    if content.startswith(b"SIMPLE") and kind < 0.6:
        for _ in range(rng.integers(1, 3)):
            content = with_another_card(content, rng)
        return content
    if kind > 0.9:
        return content[: rng.integers(len(content))]
    if kind > 0.75:
        array = np.frombuffer(content, np.uint8).copy()
        array[rng.integers(array.size, size=5)] = rng.integers(256, size=5)
        return array.tobytes()
    if 0.6 < kind < 0.7 and (numbers := list(re.finditer(rb"\d+", content[:400]))):
        number = forms.pick(rng, *numbers)
        return (
            content[: number.start()] + forms.pick(rng, *VALUES).encode() + content[number.end() :]
        )
    return damaged(content, rng)


def readers(path, rng):
    """Write a file. The first of these readers is its own."""
    kind = rng.integers(3)
    if kind == 0:
        keywords = forms.write_maps(path, rng, forms.random_maps(rng))
    elif kind == 1:
        keywords = forms.write_catalogue(path, rng, forms.random_catalogue(rng))
    else:
        keywords = forms.write_spectra(path, rng, forms.random_spectra(rng))
    own = [
        lambda: tq.read_map(path, [0, 2], **keywords),
        lambda: tq.read_catalog(path, 2, weight="w", redshift="z", edges=[0, 1], **keywords),
        lambda: tq.read_spectra(path, **keywords),
    ][kind]
    others = [
        tq.read_map,
        tq.read_beam,
        tq.read_covariance,
        tq.read_spectra,
        lambda path: tq.read_catalog(path, 2),
    ]
    other = forms.pick(rng, *others)
    return own, lambda: other(path)


def main(folder, trials, seed=0):
    path, process = Path(folder) / "mutated", psutil.Process()
    with contextlib.suppress(tq.InputError):  # loads the libraries
        readers(path, np.random.default_rng(0))[0]()
    start = process.memory_info()
    resource.setrlimit(resource.RLIMIT_AS, (int(start.vms + 2 * CAP), -1))
    report = {"read": 0, "refused": 0, "slowest": 0.0}
    for trial in range(int(trials)):
        rng = np.random.default_rng([int(seed), trial])
        calls = readers(path, rng)
        path.write_bytes(mutated(path.read_bytes(), rng))
        for call in calls:
            began = time.perf_counter()
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    warnings.simplefilter("ignore", tq.AnalysisWarning)
                    call()
                report["read"] += 1
            except tq.InputError as error:
                if isinstance(error.__cause__, MemoryError):
                    raise
                report["refused"] += 1
            report["slowest"] = max(report["slowest"], time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(json.dumps(report | {"added bytes": peak - start.rss}))


if __name__ == "__main__":
    main(*sys.argv[1:])
