"""VOTable, CDS and IPAC tables, which astropy reads, and the metadata that it saves with its own."""

import io
import re
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .files import opened_text, read_text
from .header import Header
from .parts import Part, array_column
from .units import stated_unit

# How each format opens. VizieR also wraps plain rows in a VOTable's <CSV>, which are read as text.
_FORMATS = {
    "votable": r"(?s)\A(?!.*<CSV)\s*<(\?xml|VOTABLE)",
    "cds": r"(?m)^Byte-by-byte Description",
    "ipac": r"\A(\\.*\n)*(\|.*\| *\n)+ ",
}
# Warning filters belong to the whole process, so threads change them in turn.
_FILTER_LOCK = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Silence astropy's warnings about untidy files."""
    with _FILTER_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")
        yield


def archive_parts(file: Path, kind: str) -> list[Part]:
    """Return the tables of a VOTable, CDS or IPAC file, and an empty list for any other text."""
    from astropy.io import ascii, votable

    with opened_text(file) as stream:
        start = stream.read(2**18)
    form = next((form for form, pattern in _FORMATS.items() if re.search(pattern, start)), None)
    if form is None:
        return []
    text = read_text(file, kind)
    with quietly():
        if form != "votable":
            table = ascii.read(text.rstrip().split("\n"), format=form, guess=False)
            return [_part("", table, Header(file, {}))]
        document = votable.parse(io.BytesIO(text.encode()), verify="ignore")
        systems = {each.system for each in document.iter_coosys()}
        header = Header(file, {"RADESYS": "FK4"} if systems == {"eq_FK4"} else {})
        return [
            _part(each.name or "", each.to_table(use_names_over_ids=True), header)
            for each in document.iter_tables()
        ]


def _part(name: str, table: Any, header: Header) -> Part:
    columns = []
    for each in table.itercols():
        array = np.ma.asarray(each.data)
        if array.dtype.kind == "U" and set(array.compressed()) == {"True", "False"}:
            array = array == "True"  # IPAC's and the journals' tables have no booleans
        columns.append(array_column(each.name, array, header, stated_unit(each.unit)))
    return Part(name, header, columns, True)


def is_same_unit(first: str, second: str) -> bool:
    """Return whether two spellings, such as km/s and km s-1, mean one unit."""
    from astropy.units import Unit

    with quietly():
        return bool(Unit(first, parse_strict="silent") == Unit(second, parse_strict="silent"))


def metadata_of(yaml: Sequence[str]) -> tuple[dict[str, Mapping[str, Any]], dict[str, Any]]:
    """Return the attributes of each column, and the keywords, in astropy's YAML.

    astropy writes that into ECSV, HDF5 and Parquet files.
    """
    if not yaml:
        return {}, {}
    from astropy.table.meta import get_header_from_yaml

    stated = get_header_from_yaml(yaml)
    meta = stated.get("meta", {})
    cards = {str(key): each for key, each in meta.items() if isinstance(each, str | int | float)}
    frames = {each.get("frame") for each in meta.get("__serialized_columns__", {}).values()}
    if len(frames := frames - {None}) == 1:  # that of a SkyCoord
        cards["FRAME"] = frames.pop()
    return {each["name"]: each for each in stated["datatype"]}, cards


def with_astropy_metadata(part: Part, yaml: Sequence[str]) -> Part:
    """Return a table with the units and the keywords of astropy's YAML."""
    of_columns, cards = metadata_of(yaml)
    columns = [
        replace(each, unit=stated_unit(of_columns.get(each.name, {}).get("unit")) or each.unit)
        for each in part.columns
    ]
    return replace(part, header=part.header.with_cards(**cards), columns=columns)
