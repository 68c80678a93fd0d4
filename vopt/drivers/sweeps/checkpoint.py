"""The folder in which a sweep saves its blocks. The manual describes the format."""

import contextlib
import functools
import hashlib
import io
import json
import os
import platform
import uuid
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vopt.drivers.sweeps.grid import named_leaves
from vopt.drivers.sweeps.table import Table

_FORMAT, _VERSION = "vopt sweep", 1
_MANIFEST, _UNFINISHED = "sweep.json", ".part"


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


@functools.cache
def _software() -> str:
    """Changes whenever the same experiment may round differently."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))]
    machine = jax.__version__, jax.devices()[0].device_kind, platform.machine(), platform.node()
    return _digest(repr(machine).encode(), *sources)


def _layout(tree: Any, root: str) -> dict[str, str]:
    return {name: f"{x.dtype}{list(x.shape)}" for name, x in named_leaves(tree, root)}


def _describe(table: Table) -> dict[str, Any]:
    grid = table.grid
    axes = [
        {
            "name": name,
            "length": length,
            "point": _layout(grid.point[name], name),
            "sha256": _digest(*(leaf.tobytes() for leaf in jax.tree.leaves(axis))),
        }
        for (name, axis), length in zip(grid.axes.items(), grid.shape, strict=True)
    ]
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


def _agreement(saved: np.ndarray, fresh: np.ndarray, power: float) -> float:
    """The share of entries that agree to a power of the dtype's precision."""
    if not jnp.issubdtype(saved.dtype, jnp.inexact):
        return float(np.mean(saved == fresh))
    tolerance = float(jnp.finfo(saved.dtype).eps) ** power
    with np.errstate(all="ignore"):
        old, new = saved.astype(complex), fresh.astype(complex)
        finite = np.isfinite(old) | np.isfinite(new)
        close = np.isclose(old, new, tolerance, 0, equal_nan=True)
    return float(np.mean(close[finite])) if finite.any() else 1.0


class Folder:
    def __init__(self, path: Any, table: Table, block: int, block_is_fixed: bool) -> None:
        """Open the folder, or start it. An existing one decides the block size."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, but got {path!r}.")
        self.path, self.table = Path(path).expanduser(), table
        if self.path.is_file():
            raise self._refusal("is a file and not a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        header = {"format": _FORMAT, "version": _VERSION, "block": block, "software": _software()}
        wanted = header | _describe(table)
        has_blocks = any(self.path.glob("block-*.npz"))
        if not (self.path / _MANIFEST).exists():
            if has_blocks:
                raise self._refusal(f"has blocks but no {_MANIFEST}")
            self._write(_MANIFEST, json.dumps(wanted, indent=1).encode())
        saved = self._read_manifest(wanted)
        self.block, self.same_software = saved["block"], saved["software"] == _software()
        if block_is_fixed and self.block != block:
            raise self._refusal(f"was saved with block={self.block}, not block={block}")
        if jax.process_count() == 1:  # among several, another may be writing it now
            for leftover in self.path.glob(f"*.npz.*{_UNFINISHED}"):
                leftover.unlink(missing_ok=True)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self.path)!r} {reason}. Nothing in it was changed. "
            "Choose another folder, or delete this one to start again."
        )

    def _read_manifest(self, wanted: dict[str, Any]) -> dict[str, Any]:
        try:
            saved = json.loads((self.path / _MANIFEST).read_bytes())
            known = (saved["format"], saved["version"]) == (_FORMAT, _VERSION)
            difference = _difference(saved, wanted) if known else None
            if known and not (saved.keys() >= wanted.keys() and range(saved["block"])):
                raise ValueError("a field is missing")
        except (ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"has a {_MANIFEST} that cannot be read ({error!r})") from error
        if not known:
            raise self._refusal(
                f"has format version {saved['version']}, and this vopt reads {_VERSION}: upgrade it"
            )
        if difference:
            raise self._refusal(f"is from {difference}")
        return saved

    def _write(self, name: str, content: bytes) -> None:
        # No fsync: a block that a power cut leaves short fails its CRC and is computed again.
        unfinished = self.path / f"{name}.{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            unfinished.write_bytes(content)
            unfinished.replace(self.path / name)
        except OSError as error:
            with contextlib.suppress(OSError):
                unfinished.unlink()
            raise OSError(
                error.errno,
                f"Cannot write {name} to checkpoint {str(self.path)!r}: {error.strerror}. The "
                "blocks saved so far are whole. Make room, and repeat the call to do the rest.",
            ) from error

    def save(self, index: int) -> None:
        content = io.BytesIO()
        np.savez(content, *map(_storable, self.table.rows(index, self.block)))
        self._write(f"block-{index:08d}.npz", content.getvalue())

    def load(self, index: int) -> bool:
        """Read a block into the table, if it is there and whole."""
        try:
            with zipfile.ZipFile(self.path / f"block-{index:08d}.npz") as archive:
                for i, rows in enumerate(map(_storable, self.table.rows(index, self.block))):
                    saved = np.load(io.BytesIO(archive.read(f"arr_{i}.npy")), allow_pickle=False)
                    if (saved.shape, saved.dtype) != (rows.shape, rows.dtype):
                        return False
                    rows[...] = saved
        except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
            return False
        return True

    def verify(self, indices: np.ndarray, fresh: list[np.ndarray]) -> None:
        """Check saved runs against the same runs computed again."""
        # Other software rounds differently, which changes chaotic or converged runs altogether.
        power, share = (2 / 3, 1.0) if self.same_software else (1 / 2, 0.5)
        names = _layout(self.table.result, "result")
        for name, saved, rows in zip(names, self.table.leaves, fresh, strict=True):
            if rows.size and _agreement(saved[indices], rows, power) < share:
                raise self._refusal(f"is from another experiment: {name} now comes out differently")
