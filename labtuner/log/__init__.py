"""The SQLite file that holds all that a campaign knows."""

from labtuner.log.reader import Log
from labtuner.log.writer import LogWriter

__all__ = ["Log", "LogWriter"]
