"""A problem or an algorithm that was given as an object, on its way to a worker."""

import contextlib
import pickle
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import cloudpickle  # type: ignore[import-untyped]

from torchpps.algorithms import Algorithm
from torchpps.study.spec.fingerprint import Fingerprint


class TransferError(Exception):
    """An object cannot be used in another process."""


class SerializedObject:
    """In its own process it holds the object itself. Elsewhere it holds a copy, lambdas and all.

    Attributes:
        entries: The fingerprint of the object as it was given.
    """

    def __init__(self, kind: str, content: Any) -> None:
        self._kind, self._content = kind, content
        fingerprint = self._fingerprint()
        self.entries, self._modules = fingerprint.entries, fingerprint.modules
        self._at_first = self.entries
        self._packed: bytes | None = None

    def pack(self) -> None:
        """Make it ready to be pickled, or raise `TransferError`."""
        if self._packed is not None:
            return
        try:
            # A worker may lack the user's modules, or would import them without later changes.
            with contextlib.suppress(Exception), _by_value(self._modules):
                self._packed = cloudpickle.dumps(self._content)
            self._packed = self._packed or cloudpickle.dumps(self._content)
        except Exception as error:
            raise TransferError(f"the {self._kind} cannot be sent to a worker ({error})") from None

    def open(self) -> Any:
        if self._content is None:
            try:
                self._content = pickle.loads(self._packed or b"")
            except Exception as error:
                raise TransferError(
                    f"a worker cannot rebuild the {self._kind} ({error})"
                ) from error
            self._at_first = self._fingerprint().entries
        return self._content

    def lasting_entries(self) -> dict[str, str]:
        """Those that use has not changed. A counter or a cache is no part of a definition."""
        now = self._fingerprint().entries
        return {
            path: text
            for path, text in self.entries.items()
            if now.get(path) == self._at_first.get(path)
        }

    def _fingerprint(self) -> Fingerprint:
        content = self.open()
        # An algorithm's fields are among the settings already.
        return Fingerprint(self._kind, type(content) if isinstance(content, Algorithm) else content)

    def __getstate__(self) -> dict[str, Any]:
        self.pack()
        return vars(self) | {"_content": None}


@contextlib.contextmanager
def _by_value(names: Iterable[str]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name in set(names) & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield
