"""IPOPT calls its function, but one call of ours serves a batch. So each problem has a thread.

Only one thread runs at a time: it goes on until it asks for something, and then waits.
"""

from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Any


class Turn:
    """A function in a thread of its own, which is driven like a generator."""

    def __init__(self, work: Callable[["Turn"], None]) -> None:
        self.question: Any = None  # what it waits for; `None` once it has ended
        self.is_cancelled = self.is_running = False
        self._questions: SimpleQueue[Any] = SimpleQueue()
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._thread = Thread(target=self._run, args=(work,), name="wpcn-ipopt", daemon=True)

    def _run(self, work: Callable[["Turn"], None]) -> None:
        try:
            work(self)
            self._questions.put(None)
        except BaseException as error:
            self._questions.put(error)

    def ask(self, question: Any) -> Any:
        """In the thread: wait for the answer. That is `None` once it is cancelled."""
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
        """Start it, or give it the `answer`; then wait for its next question."""
        self.is_running = True
        if self._thread.ident is None:
            self._start()
        else:
            self._answers.put(answer)
        self.question, self.is_running = self._questions.get(), False
        if isinstance(self.question, BaseException):
            raise self.question

    def cancel(self) -> None:
        """Let it run to its end without answers."""
        self.is_cancelled = True
        self._answers.put(None)
        if self._thread.ident is not None:
            self._thread.join()
