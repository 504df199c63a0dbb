"""What the library tells its users: typed diagnostics, and options spelled as they type them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum, auto
from typing import TextIO

#: Whether messages are for a user of the command line, and so name flags in place of keywords.
NAMES_FLAGS = ContextVar("NAMES_FLAGS", default=False)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Make the messages that arise within the block name the command line's flags."""
    token = NAMES_FLAGS.set(True)
    try:
        yield
    finally:
        NAMES_FLAGS.reset(token)


@contextmanager
def tolerating_closed_pipe(stream: TextIO) -> Iterator[None]:
    """Let a reader such as ``head`` stop early. What is left of the stream then goes nowhere."""
    try:
        yield
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def option(name: str, value: str | float | None = None) -> str:
    """Spell an option for a message: ``max_memory="4G"`` in Python, or ``--max-memory 4G``."""
    if value is None:
        text = ""
    elif isinstance(value, str):
        text = value
    else:
        text = f"{value:.3g}"
    if NAMES_FLAGS.get():
        dashes = "-" if name == "k" else "--"
        return f"{dashes}{name.replace('_', '-')} {text}".rstrip()
    if value is None:
        return name
    return f'{name}="{text}"' if isinstance(value, str) else f"{name}={text}"


class Concern(Enum):
    """What a diagnostic is about. Code branches on this, and never on the text."""

    #: Something was changed on the user's behalf, at no cost in accuracy.
    NOTICE = auto()
    #: The grid is too coarse for the mesh or the domain somewhere.
    COARSE_GRID = auto()
    #: The mesh is too coarse for the data, a layer or a mode, so refining it is the cure.
    COARSE_MESH = auto()
    #: The preconditioner is indefinite, so CG may break down.
    INDEFINITE_PRECONDITIONER = auto()
    #: The result may be less accurate than was asked, for any other reason.
    ACCURACY = auto()


@dataclass(frozen=True)
class Diagnostic:
    """A finding about one set-up or one solve, which its report lists as a notice or a warning."""

    concern: Concern
    text: str
