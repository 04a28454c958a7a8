"""The base class of problems that have a plugin of their own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from ocp_ext.nlp.pickling import Picklable


class DirectProblem(Picklable, ABC):
    """A problem that its own plugin solves as declared, with no nonlinear program in between."""

    default_plugin: ClassVar[str]

    @abstractmethod
    def to_nlp(self) -> object:
        """The problem for any other plugin: an `Nlp`, or something that a front end takes."""
