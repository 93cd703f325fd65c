"""Monte-Carlo studies: many trials, stored and spread over devices and machines."""

from jaxident.studies.result import StudyResult
from jaxident.studies.run import load_study, run_study
from jaxident.studies.specification.study import Study
from jaxident.studies.specification.toml_file import read_study

__all__ = ["Study", "StudyResult", "load_study", "read_study", "run_study"]
