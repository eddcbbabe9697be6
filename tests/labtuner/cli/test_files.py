import json
import os

from command import labtuner
from small_log import STUDY, small_log


def test_a_new_log_is_made_from_a_table_and_a_failed_import_leaves_none(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    (tmp_path / "old.csv").write_text("Gain;Ti;mode;IAE\n2;30;fast;1,234\n")
    command = [
        "import",
        "a.sqlite",
        "old.csv",
        "--study",
        "study.toml",
        "--map",
        "Gain=Kp",
        "--map",
        "IAE=objective",
    ]
    refused = labtuner(*command, cwd=tmp_path)
    assert refused.returncode == 2
    assert "old.csv, line 2, column IAE: '1,234' is ambiguous" in refused.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.csv", "study.toml"]

    assert "Imported 1 trial." in labtuner(*command, "--decimal", "comma", cwd=tmp_path).stdout
    assert labtuner("export", "a.sqlite", "--to", "a.json", cwd=tmp_path).returncode == 0
    assert json.loads((tmp_path / "a.json").read_text())["trials"][0]["objective"] == 1.234


def test_import_and_export_run_no_code_of_the_study_and_load_no_tensorflow(tmp_path):
    small_log(tmp_path / "old.sqlite").close()
    (tmp_path / "plant.py").write_text("open('ran', 'w')")
    (tmp_path / "study.toml").write_text(
        STUDY.replace('"tags"', '"sim"\nplant = "plant.py"'), encoding="utf-8"
    )
    for command in (
        ["import", "new.sqlite", "old.sqlite", "--study", "study.toml"],
        ["export", "new.sqlite", "--to", "report.html"],
    ):
        result = labtuner(*command, cwd=tmp_path, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
        assert result.returncode == 0
        assert "labtuner.log" in result.stderr
        assert "tensorflow" not in result.stderr
    assert not (tmp_path / "ran").exists()
