import errno
import json
import os
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import vopt

GRID = {"h": np.linspace(0.1, 1, 10), "n": [1, 2, 3]}


def experiment(h, n):
    return {"value": jnp.sin(h) ** n, "half": (h * n).astype(jnp.bfloat16), "odd": n % 2 == 1}


def contents(folder):
    return {path.name: (path.stat().st_ino, path.read_bytes()) for path in folder.iterdir()}


def assert_right(result):
    expected = vopt.sweep(experiment, GRID, block=4)
    for name, leaf in expected.items():
        assert result[name].dtype == leaf.dtype
        assert np.asarray(result[name]).tobytes() == np.asarray(leaf).tobytes()


@pytest.fixture
def folder(tmp_path):
    vopt.sweep(experiment, GRID, checkpoint=tmp_path / "saved", block=4)
    return tmp_path / "saved"


def test_only_missing_cut_off_and_damaged_blocks_are_computed_again(folder):
    blocks = sorted(folder.glob("block-*"))
    blocks[1].unlink()
    blocks[2].write_bytes(blocks[2].read_bytes()[:-40])
    blocks[3].write_bytes(b"")
    whole = blocks[7].read_bytes()
    value = np.load(blocks[7])["arr_2"].tobytes()
    blocks[7].write_bytes(whole.replace(value, value[::-1]))
    before = contents(folder)
    assert_right(vopt.sweep(experiment, GRID, checkpoint=folder))
    changed = {name for name, now in contents(folder).items() if now != before.get(name)}
    assert changed == {blocks[i].name for i in (1, 2, 3, 7)}


def slightly(factor):
    return lambda h, n: experiment(h, n) | {"value": experiment(h, n)["value"] * factor(h)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"grid": GRID | {"n": [1, 2, 4]}}, "axis 'n' has other values"),
        ({"grid": dict(reversed(GRID.items()))}, r"its axes are \['h', 'n'\]"),
        ({"grid": GRID | {"h": GRID["h"].astype("float32")}}, "another dtype"),
        ({"experiment": lambda h, n: h}, "another experiment or dtype"),
        ({"experiment": slightly(lambda h: 1 + 1e-8)}, "result.value now comes out differently"),
        ({"experiment": slightly(lambda h: 1 + (h > 0.8))}, "another experiment"),
        ({"block": 2}, "saved with block=4"),
    ],
)
def test_another_sweep_is_refused_by_name(folder, call, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=f"saved' .*{message}"):
        vopt.sweep(**{"experiment": experiment, "grid": GRID, **call}, checkpoint=folder)
    assert contents(folder) == before


def edit(folder, **fields):
    path = folder / "sweep.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def test_a_manifest_that_is_newer_damaged_or_lost_is_refused(folder):
    for damage, message in [
        (lambda: edit(folder, block="four"), "cannot be read"),
        (lambda: edit(folder, version=2), "format version 2"),
        (lambda: (folder / "sweep.json").write_text("{"), "cannot be read"),
        ((folder / "sweep.json").unlink, "blocks but no sweep.json"),
    ]:
        damage()
        with pytest.raises(ValueError, match=message):
            vopt.sweep(experiment, GRID, checkpoint=folder)


def test_a_full_disk_leaves_the_saved_blocks_whole(tmp_path, monkeypatch):
    write = Path.write_bytes

    def filling(path, content):
        if path.name.startswith("block-00000005"):
            write(path, content[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling)
        with pytest.raises(OSError, match=r"No space left.*saved so far are whole"):
            vopt.sweep(experiment, GRID, checkpoint=tmp_path, block=4)
    before = contents(tmp_path)
    assert "block-00000004.npz" in before
    assert not any(name.endswith(".part") for name in before)
    assert_right(vopt.sweep(experiment, GRID, checkpoint=tmp_path))
    assert before.items() <= contents(tmp_path).items()


def test_a_folder_of_format_one_still_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "old")
    before = contents(folder)
    result = vopt.sweep(experiment, GRID, checkpoint=folder)
    np.testing.assert_allclose(result["value"], np.sin(GRID["h"])[:, None] ** np.arange(1, 4))
    assert contents(folder).keys() - before.keys() == {"block-00000002.npz"}
    assert before.items() <= contents(folder).items()


def test_another_process_keeps_its_unfinished_file_and_an_abandoned_one_goes(folder):
    living, abandoned = (folder / f"block-00000001.npz.{name}.part" for name in "ab")
    living.touch(), abandoned.touch()
    os.utime(abandoned, (0, 0))
    assert_right(vopt.sweep(experiment, GRID, checkpoint=folder))
    assert living.exists()
    assert not abandoned.exists()


def test_a_read_only_folder_can_be_read_and_says_why_it_cannot_be_filled(folder, monkeypatch):
    def refuse(path, content):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert_right(vopt.sweep(experiment, GRID, checkpoint=folder))
    (folder / "block-00000001.npz").unlink()
    with pytest.raises(OSError, match="is read-only") as raised:
        vopt.sweep(experiment, GRID, checkpoint=folder)
    assert "room" not in str(raised.value)
