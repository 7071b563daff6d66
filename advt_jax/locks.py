"""A lock at which threads take turns."""

import threading


class FairLock:
    """Python's own lets a tight loop take it again and again, while another thread waits. It is reentrant."""

    def __init__(self) -> None:
        self._lock, self._queue = threading.RLock(), threading.Lock()
        self._owners: list[int] = []  # The holder, once for each time that it has entered.

    def __enter__(self) -> None:
        if self._owners[-1:] == [threading.get_ident()]:
            self._lock.acquire()
        else:
            with self._queue:  # Whoever waits holds this, so the thread that has just left comes after it.
                self._lock.acquire()
        self._owners.append(threading.get_ident())

    def __exit__(self, *exception: object) -> None:
        self._owners.pop()
        self._lock.release()
