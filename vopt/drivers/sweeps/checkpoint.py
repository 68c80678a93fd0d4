"""The folder in which a sweep saves its blocks. The manual describes the format."""

import contextlib
import errno
import io
import json
import os
import time
import uuid
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vopt._core.programs.fingerprints import without_address
from vopt._core.types import PyTree
from vopt.drivers.sweeps import identity
from vopt.drivers.sweeps.grid import named_leaves
from vopt.drivers.sweeps.identity import Check, Stamp
from vopt.drivers.sweeps.table import Table

_FORMAT = "vopt sweep"
_PLAIN, _WITH_CHOICES = 1, 2  # its versions; the second holds a folder of the first for each choice
_MANIFEST, _UNFINISHED = "sweep.json", ".part"
_ABANDONED_AFTER = 3600  # seconds
_REMEDIES: dict[int | None, str] = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "Make room"),
    **dict.fromkeys(
        (errno.EACCES, errno.EPERM, errno.EROFS),
        "The folder is read-only. Allow writing to it, or copy it to where you may write",
    ),
}
_OTHER_REMEDY = "See that the folder is there and can be written to"


def _layout(tree: PyTree, root: str) -> dict[str, str]:
    return {name: f"{x.dtype}{list(x.shape)}" for name, x in named_leaves(tree, root)}


def _describe(table: Table) -> dict[str, Any]:
    grid = table.grid
    axes = []
    for (name, axis), length in zip(grid.axes.items(), grid.shape, strict=True):
        point = _layout(grid.point.get(name), name)
        if name in grid.choices:
            values: dict[str, object] = {"labels": [without_address(str(x)) for x in axis.labels]}
        else:
            values = {"sha256": identity.digest(leaf.tobytes() for leaf in jax.tree.leaves(axis))}
        axes.append({"name": name, "length": length, "point": point} | values)
    return {"axes": axes, "result": _layout(table.result, "result")}


def _difference(saved: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    names = [[axis["name"] for axis in manifest["axes"]] for manifest in (saved, wanted)]
    if names[0] != names[1]:
        return f"another grid: its axes are {names[0]}, not {names[1]}"
    for old, new in zip(saved["axes"], wanted["axes"], strict=True):
        if old["point"] != new["point"]:
            return f"a grid of another dtype or shape: {old['point']}, not {new['point']}"
        if old != new:
            return f"another grid: axis {old['name']!r} has other values"
    if saved["result"] != wanted["result"]:
        return f"another experiment or dtype: it holds {saved['result']}, not {wanted['result']}"
    return None


def _storable(rows: np.ndarray) -> np.ndarray:
    """NumPy's format lacks bfloat16 and its kin, so these are stored as their bits."""
    return rows if rows.dtype.isbuiltin == 1 else rows.view(f"u{rows.itemsize}")


def _read_stamp(archive: zipfile.ZipFile) -> Stamp | None:
    if "stamp.npy" not in archive.namelist():
        return None
    fields = json.loads(np.load(io.BytesIO(archive.read("stamp.npy")), allow_pickle=False).item())
    return Stamp._make(fields[name] for name in Stamp._fields)


class Folder:
    def __init__(
        self, path: object, table: Table, stamp: Stamp, block: int, block_is_fixed: bool
    ) -> None:
        """Open the folder, or start it. An existing one decides the block size."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, but got {path!r}.")
        self.path, self.table, self.stamp = Path(path).expanduser(), table, stamp
        if self.path.is_file():
            raise self.refusal("is a file and not a folder")
        header = {
            "format": _FORMAT,
            "version": _WITH_CHOICES if table.grid.choices else _PLAIN,
            "block": block,
            "software": stamp.software,
        }
        wanted = header | _describe(table)
        has_blocks = any(self.path.glob("block-*.npz")) or any(self.path.glob("choice-*/*.npz"))
        if not (self.path / _MANIFEST).exists():
            if has_blocks:
                raise self.refusal(f"has blocks but no {_MANIFEST}")
            self._write(_MANIFEST, json.dumps(wanted, indent=1).encode())
        saved = self._read_manifest(wanted)
        self.block = saved["block"]
        if block_is_fixed and self.block != block:
            raise self.refusal(f"was saved with block={self.block}, not block={block}")

    def remove_leftovers(self) -> None:
        """Delete what a killed process left unfinished. Anything recent may be a living one's."""
        for leftover in self.path.glob(f"*.npz.*{_UNFINISHED}"):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > _ABANDONED_AFTER:
                    leftover.unlink()

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self.path)!r} {reason}. Nothing in it was changed. "
            "Choose another folder, or delete this one to start again."
        )

    def _read_manifest(self, wanted: dict[str, Any]) -> dict[str, Any]:
        try:
            saved = json.loads(without_address((self.path / _MANIFEST).read_text("utf-8-sig")))
            known = saved["format"] == _FORMAT and saved["version"] in (_PLAIN, _WITH_CHOICES)
            difference = _difference(saved, wanted) if known else None
            known &= saved["version"] == wanted["version"]
            if known and not (saved.keys() >= wanted.keys() and range(saved["block"])):
                raise ValueError("a field is missing")
        except (ValueError, KeyError, TypeError) as error:
            raise self.refusal(f"has a {_MANIFEST} that cannot be read ({error!r})") from error
        if difference:
            raise self.refusal(f"is from {difference}")
        if not known:
            raise self.refusal(
                f"has format version {saved['version']}, and this vopt reads {wanted['version']} "
                "for such a grid: upgrade it"
            )
        return saved

    def _write(self, name: str, content: bytes) -> None:
        # No fsync: a block that a power cut leaves short fails its CRC and is computed again.
        unfinished = self.path / f"{name}.{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(content)
            unfinished.replace(self.path / name)
        except OSError as error:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            raise OSError(
                error.errno,
                f"Cannot write {name} to checkpoint {str(self.path)!r}: {error.strerror}. The "
                f"blocks saved so far are whole. {_REMEDIES.get(error.errno, _OTHER_REMEDY)}, and "
                "repeat the call to do the rest.",
            ) from error

    def save(self, index: int) -> None:
        content = io.BytesIO()
        stamp = np.array(json.dumps(self.stamp._asdict()).encode())
        rows = self.table.read(self.table.block(index, self.block))
        np.savez(content, *map(_storable, rows), stamp=stamp)
        self._write(f"block-{index:08d}.npz", content.getvalue())

    def load(self, index: int) -> Check:
        """Read a block into the table if it is there and whole, and say what it needs."""
        try:
            with zipfile.ZipFile(self.path / f"block-{index:08d}.npz") as archive:
                leaves = self.table.read(places := self.table.block(index, self.block))
                for i, rows in enumerate(map(_storable, leaves)):
                    saved = np.load(io.BytesIO(archive.read(f"arr_{i}.npy")), allow_pickle=False)
                    if (saved.shape, saved.dtype) != (rows.shape, rows.dtype):
                        return Check.COMPUTING
                    rows[...] = saved
                self.table.write(places, leaves)
                return identity.check_for(_read_stamp(archive), self.stamp)
        except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
            return Check.COMPUTING
