"""Runs each problem's IPOPT in a thread, so that one call of the function can serve a batch.

Only one thread runs at a time: it goes on until it asks for something, and then waits.
"""

from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Any


class Coroutine:
    """A function in a thread of its own, which is driven like a generator."""

    def __init__(self, work: Callable[["Coroutine"], None]) -> None:
        self.question: Any = None  # what it waits for; `None` once it has ended
        self.is_cancelled = self.is_running = False
        self._questions: SimpleQueue[Any] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._thread = Thread(target=self._run, args=(work,), name="wpcn-ipopt", daemon=True)

    def _run(self, work: Callable[["Coroutine"], None]) -> None:
        try:
            work(self)
            self._questions.put(None)
        except BaseException as error:
            self._questions.put(error)

    def ask(self, question: Any) -> Any:
        """Send a question from inside the thread, and wait. The answer is `None` once cancelled."""
        if self.is_cancelled:
            return None
        self._questions.put(question)
        return self._answers.get()

    def _start(self) -> None:
        try:
            self._thread.start()
        except RuntimeError as error:
            raise RuntimeError(
                f'method="ipopt" needs a thread for each problem, but got none ({error}); split '
                'the batch, or use method="sqp"'
            ) from error

    def resume(self, answer: Any = None) -> None:
        """Start the thread, or give it the `answer`. Then wait for its next question."""
        self.is_running = True
        if self._thread.ident is None:
            self._start()
        else:
            self._answers.put(answer)
        self.question, self.is_running = self._questions.get(), False
        if isinstance(self.question, BaseException):
            raise self.question

    def cancel(self) -> None:
        """Let the thread run to its end, with `None` for every answer."""
        self.is_cancelled = True
        self._answers.put(None)
        if self._thread.ident is not None:
            self._thread.join()
