"""A server that processes share: the first to need it starts it, and the last stops it."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock

from loadrepair.errors import ServiceError


class EmbeddedServer(ABC):
    name: str

    def __init__(self, home: Path) -> None:
        self.home = home.expanduser().resolve()
        self.folder = self.home / self.name
        self._users = self.home / f"{self.name}.users"

    @abstractmethod
    def _start(self) -> str:
        """Start the server unless it runs, and return its URL."""

    @abstractmethod
    def _stop(self) -> bool:
        """Stop the server; False if it was not running."""

    @contextmanager
    def running(self) -> Iterator[str]:
        """The server's URL, for as long as the block lasts."""
        me = self._users / f"{os.getpid()}-{id(self)}"
        with self._locked():
            url = self._start()
            me.touch()
        try:
            yield url
        finally:
            with self._locked():
                me.unlink(missing_ok=True)
                if not any(map(_is_alive, self._users.iterdir())):
                    self._stop()

    def keep_running(self) -> str:
        """The server's URL. It runs on until `stop`."""
        with self._locked():
            (self._users / "kept").touch()
            return self._start()

    def stop(self) -> bool:
        if not self.folder.exists():
            return False
        with self._locked():
            for user in self._users.iterdir():
                user.unlink()
            return self._stop()

    def _locked(self) -> FileLock:
        try:
            self._users.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ServiceError(
                f"Cannot use {self.home} for the embedded servers: {error.strerror}. "
                "Set LOADREPAIR_HOME to a folder that you can write to."
            ) from None
        return FileLock(self.home / f"{self.name}.lock")


def _is_alive(user: Path) -> bool:
    if user.name == "kept":
        return True
    with suppress(psutil.Error):
        process = psutil.Process(int(user.name.partition("-")[0]))
        # A process younger than the file only inherited the number.
        if process.status() != psutil.STATUS_ZOMBIE:
            return process.create_time() <= user.stat().st_mtime + 2
    user.unlink()
    return False
