"""Work that may block runs on a thread of its own, so that its caller can stop waiting."""

import queue
import threading
from collections.abc import Callable

from cans_client import _process
from cans_client._errors import ResourceExhaustedError

Work = Callable[[], object]
Answers = queue.SimpleQueue[BaseException | None]  # How each piece of work has ended.


def outcome_of(work: Work) -> BaseException | None:
    try:
        work()
    except BaseException as error:
        return error
    return None


def start(work: Work, answers: Answers) -> threading.Thread:
    """Raise ResourceExhaustedError if there is no thread to be had."""
    return _process.spawn(lambda: answers.put(outcome_of(work)))


def in_background(work: Work, answers: Answers | None = None) -> Answers:
    """Start it, or else do it at once. Return where its outcome goes."""
    answers = answers or Answers()
    try:
        start(work, answers)
    except ResourceExhaustedError:  # As in an exit handler, on some versions of Python.
        answers.put(outcome_of(work))
    return answers
