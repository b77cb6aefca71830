"""No formal guarantee of privacy: two files of survey records that make places hard to link."""

from saemodels.release.files import Release, prepare

__all__ = ["Release", "prepare"]
