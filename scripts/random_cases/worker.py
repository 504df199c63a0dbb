"""Runs cases in a process that lives for many of them, and is replaced if it hangs or dies."""

import multiprocessing
import warnings
from multiprocessing.connection import Connection

import numpy as np

from .draw import PREAMBLE
from .judge import Case, Outcome


def run(case: Case) -> Outcome:
    """Run a case's program in this process."""
    names: dict = {}
    exec(PREAMBLE, names)
    gofd = names["gofd"]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exec(case.program, names)
            values = None
            if case.answer:
                names["points"] = case.answer.points
                values = np.ravel(eval(case.answer.quantity, names))
    except gofd.GofdError as error:
        return Outcome(refusal=str(error))
    except Exception as error:
        return Outcome(fault=f"raised {type(error).__name__}: {error}")
    # Only the last result's warnings count, not those of a solution that served as data.
    return Outcome(values, list(names["u"].report.warnings))


class Worker:
    """A child process, which starts when it is first needed."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._process: multiprocessing.process.BaseProcess | None = None

    def run(self, case: Case) -> Outcome:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
            self._process.start()
            theirs.close()
        try:
            self._pipe.send(case)
            if self._pipe.poll(self.timeout):
                return self._pipe.recv()
            fault = f"did not end in {self.timeout:g} s"
        except (EOFError, OSError):
            fault = "the process died"
        self._process.kill()
        self.close()
        return Outcome(fault=fault)

    def close(self) -> None:
        if self._process is not None:
            self._pipe.close()
            self._process.join()
            self._process = None


def _serve(pipe: Connection) -> None:
    while True:
        try:
            case = pipe.recv()
        except EOFError:
            return
        pipe.send(run(case))
