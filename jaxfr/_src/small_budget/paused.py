"""A routine that calls a function, turned into one that asks for its values one at a time.

SciPy's solvers own their loop, and a solver here must give it back after each step. So the routine runs in a
thread that waits for each answer. The user's function is never called from that thread.
"""

import queue
import threading
import time
from collections.abc import Callable
from typing import Any

# Some versions of SciPy hold a lock while COBYQA runs, so a routine that is left waiting must end by itself.
# It waits this many seconds, and this many times as long as it would take to run it again.
LEAST_WAIT, WAIT_PER_WORK = 0.2, 5


class Expired(Exception):
    """The routine has stopped waiting. Run it again, and give it the same answers."""


class Paused:
    def __init__(self, routine: Callable[[Callable[[Any], Any]], Any]) -> None:
        """Start `routine(function)`. `question` is then the argument of its first call."""
        self._questions: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._run, args=(routine,), name="jaxfr-paused", daemon=True).start()
        self._wait()

    def answer(self, value: Any) -> None:
        """Let it go on to its next `question`, which is None if it has ended."""
        self._answers.put(value)
        self._wait()

    def close(self) -> None:
        self._answers.put(None)

    def _wait(self) -> None:
        self.question = self._questions.get()
        if isinstance(self.question, Exception):
            raise self.question

    def _run(self, routine: Callable[[Callable[[Any], Any]], Any]) -> None:
        try:
            routine(self._ask)
        except Exception as error:
            self._questions.put(error)
        else:
            self._questions.put(None)

    def _ask(self, question: Any) -> Any:
        self._questions.put(question)
        try:
            value = self._answers.get(timeout=LEAST_WAIT + WAIT_PER_WORK * time.thread_time())
        except queue.Empty:
            value = None
        if value is None:
            raise Expired
        return value
