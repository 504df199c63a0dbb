"""argparse, made to take values as scientists type them and to fail with one line."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from gofd_mpi.errors import InputError

#: Their values may start with a dash.
_DASHED_VALUES = ("--f", "--c", "--u0", "--exterior", "--exterior-limit", "--petsc", "--s")


class Parser(argparse.ArgumentParser):
    """Takes no abbreviations, which a later flag could break."""

    def __init__(self, *, examples: Sequence[str] = (), **keywords: Any) -> None:
        super().__init__(
            allow_abbrev=False,
            epilog="examples:\n" + "\n".join(f"  {example}" for example in examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **keywords,
        )

    def parse_command_line(self, words: Sequence[str]) -> argparse.Namespace:
        joined: list[str] = []
        for word in words:
            if joined and joined[-1] in _DASHED_VALUES and not word.startswith("--"):
                joined[-1] += f"={word}"
            else:
                joined.append(word)
        return self.parse_args(joined)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        hint = ""
        if re.fullmatch(r"-?\d*,\d+", text.strip()):
            hint = f"; write a decimal point, as in {text.replace(',', '.')}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a number{hint}") from None


def number_or_name(text: str) -> float | str:
    return text if text[:1].isalpha() else number(text)
