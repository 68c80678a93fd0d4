import json
import subprocess
import sys
from pathlib import Path

import vopt

IMPORT = """
import json, sys
import jax

def settings():
    return dict(jax.config.values)

before = settings()
import vopt
after = settings()
changed = [name for name in before if before[name] != after[name]]
print(json.dumps({"changed": changed, "matplotlib": "matplotlib" in sys.modules}))
jax.config.update("jax_num_cpu_devices", 3)  # fails if the import has started a backend
"""


def test_import_has_no_side_effects():
    result = subprocess.run(
        [sys.executable, "-c", IMPORT],
        cwd=Path(vopt.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads(result.stdout) == {"changed": [], "matplotlib": False}
