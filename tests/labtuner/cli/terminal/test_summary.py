from small_log import small_log

from labtuner.cli.terminal.summary import summary_text
from labtuner.cli.terminal.trial_lines import trials_text
from labtuner.records import LogEvent


def test_void_experiments_are_listed_under_their_trial_and_counted(tmp_path):
    with small_log(tmp_path / "a.sqlite") as log:
        assert "void experiment" not in summary_text(log)
        log.add_event(LogEvent("warning", "void", "the computer slept", 2))
        log.add_event(LogEvent("warning", "void", "PV read 32767", 2))
        lines = trials_text(log).splitlines()
        assert [line[:7] for line in (lines[1], lines[4])] == ["Trial 2", "Trial 3"]
        assert lines[2:4] == ["  the computer slept", "  PV read 32767"]
        assert "2 void experiments" in summary_text(log)
