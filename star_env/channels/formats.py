"""Reading the arrays of a channel file, as numpy, h5py, MATLAB and Octave save them."""

import contextlib
import difflib
import math
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from star_env.plumbing.arrays import Array

MAX_ENTRIES = 2**26
ARRAYS = ("direct", "cascade", "reflected")
HOPS = ("to_surface", "to_base")
OPTIONAL = (*HOPS, "positions")
_COMPLEX_PARTS = ("real", "imag"), ("re", "im")

DAMAGE = OSError, ValueError, EOFError, LookupError, TypeError, zipfile.BadZipFile, zlib.error
"""What the readers raise for a file that is cut off, or of another kind."""


class Refused(ValueError):
    """The file is readable, but one of its arrays is not acceptable."""


def check_size(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise Refused(
            f"{name} has shape {tuple(shape)}, and an array may have at most {MAX_ENTRIES:,} "
            "entries. Store fewer episodes in a file."
        )


def _wanted(present: Iterable[str], further: Sequence[str]) -> list[str]:
    """The arrays to read. The hops stand in for a cascade, and direct links alone need no sides."""
    names = list(present)
    if "direct" not in names:
        raise Refused(
            f"the array 'direct' is missing. Expected {', '.join(ARRAYS)}, and "
            f"found {', '.join(names[:20]) or 'none'}. In place of cascade, the separate hops may "
            "be given as to_surface and to_base. docs/your-paper.md has the recipe for MATLAB."
        )
    if not {"cascade", *HOPS}.intersection(names):
        for name in names:
            if difflib.get_close_matches(name.lower(), ["cascade", *HOPS], cutoff=0.8):
                raise Refused(
                    f"no array is named cascade, but one is named {name}. Use the exact names "
                    "cascade, or to_surface and to_base. Else no surface would be played."
                )
    if "cascade" not in names and (hops := [name for name in HOPS if name in names]):
        if len(hops) == 1:
            raise Refused(f"{hops[0]} is only one hop. Give both to_surface and to_base.")
        further = (*further, *HOPS)
    if {"cascade", *HOPS}.intersection(names) and "reflected" not in names:
        raise Refused(
            "the array 'reflected' is missing. Add it, with 1 for each user on the base station's "
            "side of the surface, and 0 for each behind it."
        )
    return [name for name in dict.fromkeys((*ARRAYS, *further, "format_version")) if name in names]


def read_arrays(path: Path, further: Sequence[str] = ()) -> dict[str, Array]:
    """Tell the format by content, and check each array's header before reading its data.

    Args:
        further: Arrays to read, if they are there, besides those that give the links.
    """
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"PK"):
        return _read_npz(path, further)
    if b"\x89HDF" in (head[:4], head[512:516]):
        return _read_hdf5(path, further, from_matlab=head.startswith(b"MATLAB"))
    if head.startswith((b"# Created by Octave", b"Octave-1-", b"\x1f\x8b")):
        raise Refused("this is one of Octave's own formats. Save it again with save -v7.")
    return _read_classic_mat(path, further)


def _read_npz(path: Path, further: Sequence[str]) -> dict[str, Array]:
    npy = np.lib.format
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        names = [member.removesuffix(".npy") for member in archive.namelist()]
        if "arr_0" in names and "direct" not in names:
            raise Refused("its arrays have no names. Use numpy.savez(file, direct=..., ...).")
        if any(name.endswith("/data.pkl") for name in names):
            raise Refused("this is torch's format. Save the tensors with numpy.savez.")
        for name in _wanted(names, further):
            with archive.open(f"{name}.npy") as file:
                first = npy.read_magic(file) == (1, 0)
                header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, _, dtype = header(file)
                check_size(name, shape)
                if dtype.kind not in "fiubc":
                    raise Refused(f"{name} must hold numbers, not {dtype}. No pickle is loaded.")
                file.seek(0)
                arrays[name] = npy.read_array(file, allow_pickle=False)
    return arrays


def _variables(path: Path) -> dict[str, tuple[tuple[int, ...], str]]:
    """Each variable's shape and class. scipy cannot list a file with a string or table whole."""
    from scipy.io import whosmat
    from scipy.io.matlab import varmats_from_mat

    try:
        listed = whosmat(path, appendmat=False)
    except TypeError:
        listed = []
        with path.open("rb") as file:
            for _, alone in varmats_from_mat(file):
                with contextlib.suppress(TypeError):
                    listed += whosmat(alone)
    return {name: (shape, kind) for name, shape, kind in listed}


def _read_classic_mat(path: Path, further: Sequence[str]) -> dict[str, Array]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        listed = _variables(path)
        if not listed.keys() & ARRAYS:
            structs = [name for name, about in listed.items() if about == ((1, 1), "struct")]
            loaded = loadmat(path, appendmat=False, variable_names=structs)
            holders = {name: loaded[name].dtype.names or () for name in structs}
            if holder := _holder(holders):
                fields = _wanted(holders[holder], further)
                return {name: loaded[holder][name].item() for name in fields}
        wanted = _wanted(listed, further)
        for name in wanted:
            shape, kind = listed[name]
            check_size(name, shape)
            if kind in ("cell", "struct", "char", "sparse", "object"):
                raise Refused(f"{name} must be a full numeric array, not a {kind} array.")
        arrays = loadmat(path, appendmat=False, variable_names=wanted)
    except MatReadError as error:
        raise ValueError(error) from None
    return {name: arrays[name] for name in wanted}


def _holder(structs: dict[str, Iterable[str]]) -> str | None:
    """The struct that has the arrays as its fields."""
    holders = [name for name, fields in structs.items() if {*fields} & {*ARRAYS}]
    if len(holders) > 1:
        raise Refused(f"the structs {', '.join(holders)} all hold channels. Save only one.")
    return holders[0] if holders else None


def _members(group: Any) -> dict[str, Any]:
    """What an HDF5 group holds itself, without links. Octave wraps each in a group of its own."""
    import h5py

    def own(parent: Any, name: str) -> Any:
        return parent[name] if isinstance(parent.get(name, getlink=True), h5py.HardLink) else None

    members = {name: own(group, name) for name in group}
    return {
        name: own(member, "value")
        if isinstance(member, h5py.Group) and "value" in member
        else member
        for name, member in members.items()
    }


def _read_hdf5(path: Path, further: Sequence[str], from_matlab: bool) -> dict[str, Array]:
    """MATLAB and Octave store axes in reverse, and complex numbers as (real, imag) records."""
    import h5py

    arrays = {}
    with h5py.File(path, "r") as file:
        members = _members(file)
        structs = {name: one for name, one in members.items() if isinstance(one, h5py.Group)}
        if not members.keys() & ARRAYS and (holder := _holder(structs)):
            members = _members(structs[holder])
        for name in _wanted(members, further):
            stored = members[name]
            if (
                not isinstance(stored, h5py.Dataset)
                or stored.external
                or stored.is_virtual
                or (stored.dtype.kind not in "fiubc" and stored.dtype.names not in _COMPLEX_PARTS)
                or stored.dtype.itemsize > 16
            ):
                raise Refused(f"{name} must be a full numeric array stored in the file itself.")
            from_octave = "OCTAVE_NEW_FORMAT" in stored.parent.attrs
            reversed_axes = from_matlab or from_octave or "MATLAB_class" in stored.attrs
            check_size(name, stored.shape[::-1] if reversed_axes else stored.shape)
            array: Any = np.zeros(0) if stored.attrs.get("MATLAB_empty") else np.asarray(stored[()])
            if array.dtype.names:
                real, imaginary = array.dtype.names
                array = array[real] + 1j * array[imaginary]
            arrays[name] = array.T if reversed_axes else array
    return arrays
