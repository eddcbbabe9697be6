"""TensorFlow, GPflow and trieste on one CPU thread, without messages that mean nothing to an operator.

Import this module before any of the three.
"""

import gc
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

__all__ = ["gpflow", "tf", "trieste"]

_STDERR = 2


@contextmanager
def _native_errors_hidden() -> Iterator[None]:
    """TensorFlow's CUDA plug-ins write to the file descriptor before any log level applies."""
    with ExitStack() as undo:
        # A windowed program on Windows has no standard error.
        with suppress(OSError), Path(os.devnull).open("w") as nowhere:
            original = os.dup(_STDERR)
            undo.callback(os.close, original)
            undo.callback(os.dup2, original, _STDERR)
            os.dup2(nowhere.fileno(), _STDERR)
        yield


@contextmanager
def _garbage_left_alone() -> Iterator[None]:
    """The import makes many lasting objects, which the collector would search again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

with _native_errors_hidden(), _garbage_left_alone():
    import check_shapes
    import tensorflow as tf

    # Rewriting the docstrings of GPflow and trieste takes seconds of their import.
    check_shapes.set_rewrite_docstrings(check_shapes.DocstringFormat.NONE)
    # Both are refused once a program that embeds labtuner has used TensorFlow; its choice then stands.
    with suppress(RuntimeError):
        tf.config.set_visible_devices([], "GPU")
        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.threading.set_inter_op_parallelism_threads(1)
    # Our graphs have no loops, and this optimiser warns, at any log level, of the assertions that it skips.
    tf.config.optimizer.set_experimental_options({"loop_optimization": False})
    tf.get_logger().setLevel(logging.ERROR)

    import gpflow
    import trieste
