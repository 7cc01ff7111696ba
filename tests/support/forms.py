"""Write one map, catalogue or table in a random form that its format allows.

The writers are astropy, healpy, NumPy and the standard library. Each function returns the keywords
that the reader needs for what the form leaves open.
"""

import bz2
import gzip
import io
import lzma
import zipfile

import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.table import Table

# Every value below is a multiple of this, and so survives single precision and scaled integers.
STEP = 1 / 64


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def in_steps(rng, low, high, shape):
    return STEP * rng.integers(low / STEP, high / STEP, shape)


def pack(path, rng):
    """Compress a file, or leave it."""
    content = path.read_bytes()
    if rng.random() < 0.08 and not content.startswith(b"PK"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("inner", content)
    elif rng.random() < 0.3 and not content.startswith(b"PK"):
        path.write_bytes(
            pick(rng, gzip.compress, gzip.compress, bz2.compress, lzma.compress)(content)
        )


def write_text(path, rng, above, names, rows, header_mark=None):
    """Remarks, a header and rows, with a random separator, line end, encoding and notation."""
    separator = pick(rng, " ", "   ", "\t", ",", ", ", ";")
    notation = pick(rng, "{!r}", "{:.17e}", "{:.17E}", "{:+.17g}")

    def cell(value):
        if isinstance(value, str):
            return value
        text = notation.format(float(value))
        return text.replace("E", "D") if is_fortran else text

    is_fortran = rng.random() < 0.3
    mark = pick(rng, "", "#", "# ") if header_mark is None else header_mark
    lines = [f"# {line}" for line in above] + [mark + separator.join(names)] * bool(names)
    lines += [separator.join(map(cell, row)) for row in rows]
    if rng.random() < 0.3:
        lines.insert(len(lines) - 1, pick(rng, "", "# a remark among the rows"))
    end = pick(rng, "\n", "\n", "\r\n", "\r")
    text = end.join(lines) + pick(rng, "", end, 2 * end)
    path.write_bytes(text.encode(pick(rng, "utf-8", "utf-8", "utf-8-sig", "utf-16")))


def fits_column(rng, name, values, unit=None, repeat=1):
    """A column as floats or as scaled integers, and the cards that then describe it."""
    values, cards = values.reshape(-1, repeat).squeeze(axis=1 if repeat == 1 else ()), {}
    code = pick(rng, "D", "E", "J", "K")
    if code in "JK":
        cards = {"TSCAL": STEP, "TZERO": 8.0, "TNULL": -999_999}
        values = np.where(np.isnan(values), -999_999, (values - 8) / STEP).astype(int)
    return fits.Column(name, f"{repeat}{code}", unit=unit, array=values), cards


def as_bytes(hdus):
    stream = io.BytesIO()
    fits.HDUList(hdus).writeto(stream)
    return stream.getvalue()


def write_fits(path, rng, tables, primary=None):
    """Tables as (columns with their cards, name, cards). Their bytes are stored as they are."""
    content = as_bytes([fits.PrimaryHDU(header=fits.Header(primary or {}))])
    if rng.random() < 0.3:
        notes = fits.Column("NOTE", "8A", array=["made", "twice"])
        tables = [([(notes, {})], "NOTES", {}), *tables]
    for described, name, cards in tables:
        hdu = fits.BinTableHDU.from_columns([column for column, _ in described], name=name)
        data = as_bytes([fits.PrimaryHDU(), hdu])[2880 + len(hdu.header.tostring()) :]
        header = hdu.header.copy()
        for number, (_, own) in enumerate(described, 1):
            header.update({f"{key}{number}": value for key, value in own.items()})
        header.update(cards)
        content += header.tostring().encode() + data
    path.write_bytes(content)


def random_maps(rng):
    """T, Q and U in RING order, with NaN outside a footprint."""
    npix = 12 * pick(rng, 2, 4, 16) ** 2
    return np.where(
        rng.random(npix) < pick(rng, 0.4, 1.1), in_steps(rng, -50, 50, (3, npix)), np.nan
    )


def write_maps(path, rng, maps):
    """The result is for `read_map(path, [0, 1, 2])`."""
    nside, nest, iau = hp.npix2nside(maps.shape[1]), rng.random() < 0.5, rng.random() < 0.4
    stored = maps[:, hp.nest2ring(nside, np.arange(maps.shape[1]))] if nest else maps.copy()
    form = pick(
        rng, "columns", "columns", "cut", "extensions", "image", "healpy", "npy", "npz", "text"
    )
    if form == "npy":
        with path.open("wb") as stream:
            array = stored.astype(pick(rng, "<f8", ">f8", "<f4"), order=pick(rng, "C", "F"))
            np.save(stream, pick(rng, array, array.T))
        pack(path, rng)
        return {"nest": nest}

    order = "NESTED" if nest else "RING"
    cards = pick(
        rng,
        {"ORDERING": order},
        {"ORDERING": order[:4].lower()},
        {"HPXNEST": nest},
        {"NEST": int(nest)},
    )
    cards |= {pick(rng, "NSIDE", "HPXNSIDE"): nside}
    names = pick(
        rng, ["T", "Q", "U"], ["I_STOKES", "Q_STOKES", "U_STOKES"], ["TEMPERATURE", "QMAP", "UMAP"]
    )
    if iau and form != "image":
        cards["POLCCONV"], stored[2] = "IAU", -stored[2]
    if rng.random() < 0.5:
        cards["BAD_DATA"] = -99.0
    blank = cards.get("BAD_DATA", np.nan)
    seen = rng.permutation(np.flatnonzero(np.isfinite(stored[0])))
    filled = np.nan_to_num(stored, nan=blank)
    if form in ("columns", "extensions"):
        repeat = pick(rng, 1, 1024 if nside == 16 else 4, stored.shape[1])
        columns = [
            fits_column(rng, name, own, repeat=repeat)
            for name, own in zip(names, filled, strict=True)
        ]
        groups = [columns] if form == "columns" else [[column] for column in columns]
        is_inherited = rng.random() < 0.3
        tables = [(group, None, {} if is_inherited else cards) for group in groups]
        write_fits(path, rng, tables, cards if is_inherited else None)
    elif form == "cut":
        index = fits.Column(pick(rng, "PIXEL", "HPXPIXEL", "pix"), pick(rng, "J", "K"), array=seen)
        columns = [
            fits_column(rng, name, own[seen]) for name, own in zip(names, stored, strict=True)
        ]
        columns.insert(pick(rng, 0, 0, 3), (index, {}))
        write_fits(path, rng, [(columns, None, cards)])
    elif form == "image":
        array = pick(rng, filled, filled.T).astype(pick(rng, "f4", "f8"))
        hdu = pick(rng, fits.PrimaryHDU, fits.ImageHDU)(array, fits.Header(cards))
        path.write_bytes(as_bytes([fits.PrimaryHDU(), hdu][isinstance(hdu, fits.PrimaryHDU) :]))
    elif form == "healpy":
        hp.write_map(
            path,
            np.nan_to_num(stored, nan=hp.UNSEEN),
            nest=nest,
            partial=nside > 2 and rng.random() < 0.5,  # healpy has no index type for nside 2
            dtype=pick(rng, np.float32, np.float64),
            extra_header=[("POLCCONV", "IAU")] * iau,
            overwrite=True,
        )
    elif form == "npz":
        with path.open("wb") as stream:
            pick(rng, np.savez, np.savez_compressed)(
                stream, **dict(zip(names, filled, strict=True)), **cards
            )
    else:
        above = [f"{key} = {value}" for key, value in cards.items()]
        if rng.random() < 0.5:
            write_text(path, rng, above, ["pixel", *names], np.c_[seen, stored[:, seen].T])
        else:
            write_text(path, rng, above, names, filled.T)
    pack(path, rng)
    return {}


def random_catalogue(rng):
    """No object lies on the edge of a pixel, where the last digit of a radian would count."""
    count = rng.integers(25, 60)
    ra, dec = in_steps(rng, 0, 360, count), in_steps(rng, -80, 80, count)
    corners = [
        hp.ang2pix(4, ra + x, dec + y, lonlat=True) for x in (-1e-4, 1e-4) for y in (-1e-4, 1e-4)
    ]
    inside = np.ptp(corners, axis=0) == 0
    columns = {
        "ra": ra,
        "dec": dec,
        "w": in_steps(rng, 1, 2, count),
        "z": in_steps(rng, 0, 1, count),
    }
    return {name: values[inside] for name, values in columns.items()}


def write_catalogue(path, rng, objects):
    """The result is for `read_catalog`, beside `weight="w"` and `redshift="z"`."""
    unit, case = pick(rng, None, "deg", "rad", "hour"), pick(rng, str.lower, str.upper)
    units = {"ra": unit, "dec": "deg" if unit == "hour" else unit}
    sizes = {"rad": 180 / np.pi, "hour": 15}
    columns = {name: values / sizes.get(units.get(name), 1) for name, values in objects.items()}
    columns["id"] = np.arange(objects["z"].size, dtype=float)
    names = rng.permutation(list(columns)).tolist()
    rows = np.column_stack([columns[name] for name in names])
    form = pick(rng, "fits", "fits", "ascii fits", "ecsv", "npy", "npz", "text", "text", "text")
    keywords = {}
    if form == "fits":
        described = [
            (fits.Column(case(name), "D", units[name], array=columns[name]), {})
            if units.get(name) in sizes
            else fits_column(rng, case(name), columns[name], units.get(name))
            for name in names
        ]
        write_fits(path, rng, [(described, None, {})])
    elif form == "ascii fits":
        described = [
            fits.Column(case(name), "D25.17", units.get(name), array=columns[name])
            for name in names
        ]
        path.write_bytes(as_bytes([fits.PrimaryHDU(), fits.TableHDU.from_columns(described)]))
    elif form == "ecsv":
        astropy_units = {
            name: {"hour": "hourangle"}.get(each, each) for name, each in units.items()
        }
        table = Table({name: columns[name] for name in names}, units=astropy_units)
        table.write(path, format="ascii.ecsv", delimiter=pick(rng, " ", ","), overwrite=True)
    elif form in ("npy", "npz"):
        with path.open("wb") as stream:
            if form == "npy":
                np.save(stream, np.rec.fromarrays(rows.T, names=list(map(case, names))))
            else:
                np.savez(stream, **{case(name): columns[name] for name in names})
        keywords = {"unit": unit}
    else:
        above = [
            pick(rng, "Galaxies with RA and Dec from the survey", "ra, dec and z of our sample")
        ]
        labels, style = (
            list(map(case, names)),
            pick(rng, "brackets", "row", "remark", "list", "user"),
        )
        if style == "brackets" and unit:
            opening, closing = pick(rng, (" [", "]"), ("(", ")"), ("[", "]"))
            labels = [
                f"{case(n)}{opening}{units[n]}{closing}" if n in units else case(n) for n in names
            ]
        elif style == "row" and unit:
            rows = [[units.get(name, "-") for name in names], *rows]
        elif style == "remark" and unit:
            words = {"deg": "degrees", "rad": "radians", "hour": "hours"}
            above = [f"RA is in {words[unit]}, and Dec in {words[units['dec']]}"]
            keywords = {"unit": unit}
        elif style == "list":
            above = [
                f"{i} {case(n)} Its meaning" + f" [{units.get(n)}]" * bool(units.get(n))
                for i, n in enumerate(names, 1)
            ]
            labels = []
        else:
            keywords = {"unit": unit}
        write_text(path, rng, above, labels, rows)
    pack(path, rng)
    return keywords


def random_spectra(rng):
    """C_ell from ell 0, by pair."""
    size = rng.integers(8, 30)
    pairs = [("T", "T"), ("E", "E"), ("B", "B"), ("T", "E")]
    return {
        pair: np.r_[0, 0, in_steps(rng, 1, 9, size - 2) * (pair[0] == pair[1] or -0.1)]
        for pair in pairs
    }


def write_spectra(path, rng, spectra):
    """The result is for `read_spectra`."""
    ell, kind = np.arange(len(spectra["T", "T"]), dtype=float), pick(rng, "Cl", "Dl")
    form = pick(rng, "text", "text", "text", "fits", "healpy", "npy", "npz")
    if form == "healpy":
        hp.write_cl(path, np.array(list(spectra.values())), overwrite=True)
        pack(path, rng)
        return {}
    factor = ell * (ell + 1) / 2 / np.pi if kind == "Dl" else 1
    joint, statement = pick(rng, "", "x", "-"), pick(rng, "names", "remark", "user")
    prefix = f"{kind}_" if statement == "names" and form != "npy" else ""
    columns = {pick(rng, "ell", "l", "L"): ell}
    for pair, cl in spectra.items():
        columns[prefix + joint.join(pick(rng, pair, pair[::-1]))] = factor * cl
    names = rng.permutation(list(columns)).tolist()
    rows = np.column_stack([columns[name] for name in names])[pick(rng, 0, 1, 2) :][
        :: pick(rng, 1, 1, -1)
    ]
    formula = pick(rng, "total [l(l+1)/2pi] C_l's", "kind = Dl")
    is_remarked = statement == "remark" and form in ("text", "fits")
    above = [formula if kind == "Dl" else "kind = Cl"] if is_remarked else ["C_l of our model"]
    keywords = {} if prefix or is_remarked else {"kind": kind}
    if form == "text" and rng.random() < 0.2:
        write_text(path, rng, above, [], rows)
        keywords["columns"] = names
    elif form == "text":
        write_text(path, rng, above, names, rows)
    elif form == "fits":
        described = [
            (fits.Column(name, "D", array=own), {}) for name, own in zip(names, rows.T, strict=True)
        ]
        write_fits(path, rng, [(described, None, {"COMMENT": above[0]})])
    else:
        with path.open("wb") as stream:
            if form == "npz":
                np.savez(stream, **dict(zip(names, rows.T, strict=True)))
            else:
                np.save(stream, pick(rng, rows, rows.T))
                keywords["columns"] = names
    pack(path, rng)
    return keywords
