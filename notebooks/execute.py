"""Execute each notebook in place, leaving out what would differ from run to run."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

LARGEST = 300_000  # bytes

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, store_widget_state=False).execute()
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        outputs = cell.get("outputs", [])
        # A widget is dead without its kernel, and warnings name the paths of this machine.
        outputs[:] = [
            output
            for output in outputs
            if "application/vnd.jupyter.widget-view+json" not in output.get("data", {})
            and output.get("name") != "stderr"
        ]
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size:,} bytes")
    if path.stat().st_size > LARGEST:
        raise SystemExit(f"{path.name} is above {LARGEST:,} bytes. Draw less, or smaller.")
