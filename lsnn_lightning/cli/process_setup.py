"""Settings of the whole process, which the `lsnn` command makes and the library never does."""

import gc
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from types import FrameType

from lsnn_lightning.io.terminal import show


def say(message: str) -> None:
    show([f"lsnn: {message}"], sys.stderr)


def find_own_modules(allowed: Sequence[str]) -> None:
    """As `python -m` would, but last, so that no file here hides an installed package."""
    if allowed:
        sys.path.append(os.getcwd())


def name_main_module() -> None:
    """Lightning starts further processes as `python -m` the main module, if that has a name.

    On Windows `lsnn.exe` is an archive, whose main module is named just `__main__` and cannot be found so.
    """
    main = sys.modules["__main__"]
    if main.__spec__ and main.__spec__.name == "__main__":
        main.__spec__ = find_spec("lsnn_lightning.__main__")


@contextmanager
def plain_messages() -> Iterator[None]:
    """Warnings take one line. A thread that cannot write, as TensorBoard's on a full disk, ends quietly.

    The main thread meets the same error at its next write, and reports it.
    """
    hook = threading.excepthook
    threading.excepthook = lambda failure: None if isinstance(failure.exc_value, OSError) else hook(failure)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        threading.excepthook = hook


@contextmanager
def heavy_imports() -> Iterator[None]:
    """Keep the garbage collector off what is imported meanwhile, now and later.

    Its passes over the objects of torch and Lightning find nothing, and take 40% of the start and the end.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def prompt_signals() -> Iterator[None]:
    """Leave at once on Ctrl-C and SIGTERM, except while training has set handlers of its own.

    Nothing is lost, since writes are atomic. An exception would not do: an import might swallow it.
    """
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    # Python runs handlers between its own instructions, so never while torch waits for other processes to
    # start. It does report the signal on a socket, and a thread can act on that.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    threading.Thread(target=_watch, args=(reader,), daemon=True).start()
    wakeup = signal.set_wakeup_fd(writer.fileno())
    handlers = {number: signal.signal(number, _leave) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(wakeup)
        writer.close()


def _leave(number: int, frame: FrameType | None) -> None:
    os._exit(128 + number)


def _watch(reader: socket.socket) -> None:
    with reader:
        while received := reader.recv(1):
            if signal.getsignal(received[0]) is _leave:
                _leave(received[0], None)
