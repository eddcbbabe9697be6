"""The study file: its sections, the checks across them, and reading it."""

from labtuner.study.fields import Section, validated
from labtuner.study.loading import example_names, load_study, parse_study, study_path
from labtuner.study.model import Study

__all__ = ["Section", "Study", "example_names", "load_study", "parse_study", "study_path", "validated"]
