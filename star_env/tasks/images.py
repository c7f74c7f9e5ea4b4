"""Reading MNIST and CIFAR-10: torchvision's folders, and CIFAR-10's official binary format."""

import gzip
import math
import os
import socket
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torchvision

from star_env.plumbing.arrays import Array
from star_env.plumbing.jit import cache_home

Images = tuple[Array, Array]
"""uint8 pixels [n, channels, height, width] and labels [n], training and test files together."""

_CIFAR_RECORD = 1 + 3 * 32 * 32
_LAYOUT = {
    "MNIST": "train-images-idx3-ubyte, train-labels-idx1-ubyte, t10k-images-idx3-ubyte and "
    "t10k-labels-idx1-ubyte (plain or .gz) in {}/MNIST/raw",
    "CIFAR10": "data_batch_1.bin (and any of 2 to 5) and test_batch.bin in "
    "{0}/cifar-10-batches-bin, or torchvision's {0}/cifar-10-batches-py",
}


def _idx(folder: Path, name: str, item: tuple[int, ...]) -> Array:
    path = folder / name if (folder / name).exists() else folder / f"{name}.gz"
    if not path.exists():
        raise FileNotFoundError(f"{folder / name} is missing.")
    try:
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    except (EOFError, gzip.BadGzipFile, zlib.error):
        data = b""
    count, start = int.from_bytes(data[4:8]), 8 + 4 * len(item)
    if data[:4] != bytes([0, 0, 8, 1 + len(item)]) or len(data) != start + count * math.prod(item):
        raise ValueError(f"{path} is cut off or damaged.")
    return np.frombuffer(data, np.uint8, offset=start).reshape(count, *item)


def _mnist(root: Path) -> list[Images]:
    folder = root / "MNIST" / "raw"
    return [
        (
            _idx(folder, f"{part}-images-idx3-ubyte", (28, 28))[:, None],
            _idx(folder, f"{part}-labels-idx1-ubyte", ()),
        )
        for part in ("train", "t10k")
    ]


def _cifar_batch(path: Path) -> Images:
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing.")
    data = np.fromfile(path, np.uint8)
    if not len(data) or len(data) % _CIFAR_RECORD:
        raise ValueError(f"{path} is cut off: its size is no multiple of {_CIFAR_RECORD} bytes.")
    records = data.reshape(-1, _CIFAR_RECORD)
    return records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0]


def _cifar(root: Path) -> list[Images]:
    binary, pickled = root / "cifar-10-batches-bin", root / "cifar-10-batches-py"
    if binary.exists() or not pickled.exists():
        further = sorted(binary.glob("data_batch_[2-5].bin"))
        return [
            _cifar_batch(path)
            for path in (binary / "data_batch_1.bin", *further, binary / "test_batch.bin")
        ]
    try:  # torchvision checks the official checksums before it unpickles anything.
        parts = [torchvision.datasets.CIFAR10(root, train) for train in (True, False)]
    except RuntimeError:
        raise ValueError(f"A file in {pickled} is missing, cut off or damaged.") from None
    return [(part.data.transpose(0, 3, 1, 2), np.array(part.targets)) for part in parts]


_READERS: dict[str, Callable[[Path], list[Images]]] = {"MNIST": _mnist, "CIFAR10": _cifar}


@cache
def _read(name: str, root: Path) -> Images:
    try:
        parts = _READERS[name](root)
        if any(len(pixels) != len(labels) or labels.max(initial=0) > 9 for pixels, labels in parts):
            raise ValueError(f"The {name} labels under {root} do not fit their images.")
    except (FileNotFoundError, ValueError) as error:
        raise type(error)(f"{error} Put {_LAYOUT[name].format(root)}.") from None
    pixels, labels = zip(*parts, strict=True)
    return np.concatenate(pixels), np.concatenate(labels).astype(np.int64)


def _download(name: str, root: Path) -> None:
    patience = socket.getdefaulttimeout()
    socket.setdefaulttimeout(30)
    try:
        getattr(torchvision.datasets, name)(root, download=True)
    except (OSError, RuntimeError) as error:
        cause = " ".join(str(error).split())  # The first line names only the file.
        raise FileNotFoundError(
            f"{name} could not be downloaded ({cause or repr(error)}). "
            f"Set STAR_AIRFL_DATA or data_dir to a folder DIR, and put "
            f"{_LAYOUT[name].format('DIR')}."
        ) from None
    finally:
        socket.setdefaulttimeout(patience)


def load_images(name: str, data_dir: str | None) -> Images:
    """From `data_dir`, else STAR_AIRFL_DATA, else a cache that torchvision fills."""
    if given := data_dir or os.environ.get("STAR_AIRFL_DATA"):
        return _read(name, Path(given).expanduser().resolve())
    root = cache_home() / "data"
    try:
        return _read(name, root)
    except (FileNotFoundError, ValueError):
        _download(name, root)
        return _read(name, root)
