"""The first Ctrl-C or SIGTERM stops the run, and the second ends the process."""

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Wrappers such as `timeout` deliver one request twice: to the process, and to its group.
_ECHO_SECONDS = 0.1
_NOTICE = b"\nautomala: stopping. Interrupt again to end at once, without the draws.\n"


class Stop:
    """`may_interrupt` is false once a KeyboardInterrupt could only cost the draws."""

    def __init__(self) -> None:
        self.may_interrupt = True
        self.signal: int | None = None
        self.clean_up: Callable[[], None] = lambda: None  # before a forced end

    @property
    def exit_status(self) -> int:
        return 128 + (self.signal or signal.SIGINT)

    @contextlib.contextmanager
    def listening(self, owns_process: bool) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        # Python runs a handler only when the main thread is not in native code, which a
        # gradient may never leave. A byte for each signal reaches this socket at once.
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        threading.Thread(target=self._watch, args=(reader,), daemon=True).start()
        descriptor = signal.set_wakeup_fd(writer.fileno())
        heeded = [x for x in _SIGNALS if signal.getsignal(x) is not signal.SIG_IGN]
        handlers = {number: signal.signal(number, self._handle) for number in heeded}
        try:
            yield
        finally:
            signal.set_wakeup_fd(descriptor)
            writer.close()
            for number, handler in handlers.items():
                # Python's own exit waits for threads, which only the default ends.
                signal.signal(number, signal.SIG_DFL if owns_process else handler)

    def _handle(self, number: int, frame: Any) -> None:
        is_first, self.signal = self.signal is None, self.signal or number
        if is_first and self.may_interrupt:
            raise KeyboardInterrupt

    def _watch(self, reader: socket.socket) -> None:
        first = None
        with reader:
            while received := reader.recv(1):
                if received[0] not in _SIGNALS:
                    continue
                if first is None:
                    first = time.monotonic()
                    with contextlib.suppress(OSError):
                        os.write(2, _NOTICE)
                elif time.monotonic() > first + _ECHO_SECONDS:
                    with contextlib.suppress(OSError):
                        self.clean_up()
                    os._exit(128 + received[0])
