"""SIGTERM and Ctrl-C end a command, even while XLA compiles or runs.

Python calls a handler only once the main thread is back in Python. So a second thread hears the
signal too, gives the command a moment to end by itself, and then ends it.
"""

from __future__ import annotations

import os
import signal
import socket
import threading
import time
from typing import Any, NoReturn

from jaxtree.io.formats._scratch import remove_all

INTERRUPTED = 130
_GRACE = 0.7  # seconds
_ENDING = (signal.SIGINT, signal.SIGTERM)
_ending = threading.Lock()


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def _watch(reader: socket.socket, _writer: socket.socket) -> None:
    while reader.recv(1)[0] not in _ENDING:
        pass
    time.sleep(_GRACE)
    end_now()


def end_now() -> NoReturn:
    """Without Python's own shutdown, which would wait for XLA's threads, or crash them."""
    with _ending:
        try:
            remove_all()
            os.write(2, b"jaxtree: interrupted\n")
        finally:
            os._exit(INTERRUPTED)


def end_on_signals() -> None:
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGTERM, _interrupt)
    threading.Thread(target=_watch, args=(reader, writer), daemon=True).start()
