"""Loads a strategy, and says what to do when it or one of its libraries cannot be loaded."""

import sys
import traceback

from labtuner import plugins
from labtuner.errors import LabtunerError
from labtuner.strategy import Strategy

_CPP_RUNTIME = (
    "On Windows, TensorFlow needs the Microsoft Visual C++ Redistributable (x64): install it from Microsoft "
    "and try again. "
)


def load_strategy(name: str) -> Strategy:
    """A new instance. Only a strategy that imports TensorFlow causes it to be loaded."""
    plugins.require("strategies", name, "search.strategy")
    try:
        strategy: Strategy = plugins.load("strategies", name, "search.strategy")()
    except Exception as error:
        raise LabtunerError(_explanation(name, error)) from error
    return strategy


def tensorflow_remedy() -> str:
    """What to do when TensorFlow does not load, in sentences."""
    return (_CPP_RUNTIME if sys.platform == "win32" else "") + (
        f'To see the whole error, run: "{sys.executable}" -c "import tensorflow, gpflow, trieste". '
        "Installing labtuner again in a new environment mends a damaged or mismatched package."
    )


def _explanation(name: str, error: BaseException) -> str:
    # plugins.load wraps a missing package in an error about the study, but the study is not at fault.
    error = error.__cause__ if isinstance(error.__cause__, ModuleNotFoundError) else error
    # TensorFlow's own message holds a whole traceback, in which the cause is the line that names an error.
    lines = [line.strip() for line in f"{type(error).__name__}: {error}".splitlines()]
    cause = [line for line in lines if line.partition(": ")[0].endswith("Error") and ": " in line] or lines
    frames = traceback.extract_tb(error.__traceback__)
    if any(frame.filename.endswith("quiet_tensorflow.py") for frame in frames):
        return (
            f"strategy '{name}' needs TensorFlow, GPflow and trieste, which could not be loaded "
            f"({cause[-1]}). {tensorflow_remedy()}"
        )
    return (
        f"strategy '{name}' could not be loaded ({cause[-1]}). Install the package that provides it again, "
        "or choose another search.strategy."
    )
