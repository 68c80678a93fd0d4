"""The manual's code runs, and no public name is missing from it."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import vopt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def public(module):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public(member)
        else:
            yield module.__name__, name, member


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
@pytest.mark.usefixtures("optimised")
def test_code_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    text, names = page.read_text("utf-8"), {}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that errors give the page's line
        exec(compile(padding + block[1], page, "exec"), names)
    plt.close("all")
    assert "vopt" in names


def test_every_public_name_has_an_example_and_is_in_the_reference():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    missing = [
        f"{module}.{name}"
        for module, name, member in public(vopt)
        if ">>>" not in (member.__doc__ or "") or not {module, f"{module}.{name}"} & set(listed)
    ]
    assert missing == []


def test_nothing_installs_the_bare_name():
    files = [*PAGES, *ROOT.glob("vopt/**/*.py"), *ROOT.glob("notebooks/*.ipynb")]
    bare = re.compile(r"pip install ['\"]?vopt(?!-jax|\S* @)")
    assert [path.name for path in files if bare.search(path.read_text("utf-8"))] == []
