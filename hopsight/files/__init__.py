"""Scenario text, matrices and recordings, read as people really save them."""

from .matrix import read_matrix
from .recording import Recording, read_recording
from .text import read_text

__all__ = ["Recording", "read_matrix", "read_recording", "read_text"]
