"""No formal guarantee of privacy: two files of survey records that make places hard to link."""

from saemodels.release.files import SurveyFiles, prepare

__all__ = ["SurveyFiles", "prepare"]
