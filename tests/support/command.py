"""The `labtuner` command as a real process."""

import subprocess
import sys
import time

LABTUNER = [sys.executable, "-m", "labtuner"]


def labtuner(*arguments, typed="", **options):
    command = [*LABTUNER, *map(str, arguments)]
    return subprocess.run(command, input=typed, capture_output=True, encoding="utf-8", timeout=280, **options)


def started(*arguments):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*LABTUNER, *map(str, arguments)], **pipes, encoding="utf-8")


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.02)
