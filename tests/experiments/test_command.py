import csv

import matplotlib.pyplot as plt
import numpy as np
import pytest

from experiments import __main__ as command
from experiments import output
from experiments.claims import Claim


def rows(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


@pytest.mark.slow
def test_a_named_experiment_writes_its_figures_and_claims(tmp_path, capsys):
    out = tmp_path / "new" / "folder"
    assert command.main(["oscillation", "--out", str(out)]) == 0
    stems = "figure1_yatf_paths", "figure2_yatf_oscillation"
    files = {f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf", "csv")}
    assert {path.name for path in out.iterdir()} == files | {"claims.csv"}
    path = rows(out / "figure1_yatf_paths.csv")
    assert (path[1][0], path[-1][0]) == ("765", "1450")
    assert "Figure 2" in capsys.readouterr().out


def test_a_failed_claim_is_shown_and_fails_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(command, "perform", lambda *_: [Claim("1 + 1 = 3", "2", False)])
    assert command.main(["iris", "--out", str(tmp_path)]) == 1
    assert rows(tmp_path / "claims.csv")[1:] == [["1 + 1 = 3", "2", "NO"]]
    assert capsys.readouterr().out.endswith("NO\n")


def test_bad_arguments_are_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        command.main(["irises", "--out", str(tmp_path)])
    assert "no experiment 'irises'" in capsys.readouterr().err
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        command.main(["--out", str(tmp_path / "file")])
    assert "--out must be a folder" in capsys.readouterr().err


def test_saved_numbers_keep_every_digit(tmp_path):
    values = np.array([1 / 3, 1e-300, np.nan])
    output.save_figure(tmp_path / "figure", plt.figure(), {"k": range(3), "f": values})
    saved = np.loadtxt(tmp_path / "figure.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(saved[:, 1], values)
