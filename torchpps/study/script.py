"""A user's Python file, which defines a problem or an algorithm."""

import hashlib
import importlib.util
import linecache
import os
import sys
import tokenize
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from torchpps.checks import unknown_name


@dataclass(frozen=True)
class Script:
    """It holds the file's text, so it also runs where the file is missing or has changed."""

    name: str
    path: str
    text: str

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.replace("\r\n", "\n").encode()).hexdigest()[:12]

    def run(self) -> ModuleType:
        """Run the text as a module."""
        if self._is_here():
            filename = self.path
            # As when Python runs a script, the modules beside it can be imported.
            if (folder := os.path.dirname(filename)) not in sys.path:
                sys.path.insert(0, folder)
        else:
            filename, lines = f"<{self.name}.py>", self.text.splitlines(keepends=True)
            linecache.cache[filename] = (len(self.text), None, lines, filename)  # For tracebacks.
        is_importable = _imports(self.name, filename)
        module = ModuleType(self.name if is_importable else f"_torchpps_script_{self.digest}")
        module.__file__ = filename
        # Dataclasses and process pools look a definition's module up by name.
        sys.modules[module.__name__] = module
        execute(self.text, filename, module)
        return module

    def _is_here(self) -> bool:
        try:
            return _text_of(self.path) == self.text
        except (OSError, SyntaxError, UnicodeError):
            return False


def execute(text: str, filename: str, module: ModuleType) -> None:
    """The command line knows by this function's name that an error is the user's own."""
    exec(compile(text, filename, "exec"), module.__dict__)


def is_script(source: str | os.PathLike[str]) -> bool:
    """Whether `source` is a path rather than a built-in name."""
    return not isinstance(source, str) or source.lower().endswith(".py") or Path(source).is_file()


def read_script(path: str | os.PathLike[str], defines: str) -> Script:
    """The file that `defines` a "problem" or an "algorithm". It is not executed yet."""
    file = Path(path)
    if file.suffix.lower() != ".py":
        raise ValueError(f"{file} is no {defines} file; give a .py file that defines `{defines}`")
    try:
        return Script(file.stem, str(file.resolve()), _text_of(file))
    except FileNotFoundError:
        beside = [str(other) for other in file.parent.glob("*.py")]
        raise ValueError(unknown_name(f"{defines} file", str(file), beside)) from None
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from None
    except (SyntaxError, UnicodeError):
        raise ValueError(f"{file} is in an unknown encoding; save it as UTF-8") from None


def _text_of(path: str | Path) -> str:
    with tokenize.open(path) as opened:
        return opened.read()


def _imports(name: str, filename: str) -> bool:
    """Whether `import name` finds this file, as the workers of a spawned process pool need."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None) == filename
    importlib.invalidate_caches()
    found = None if "." in name else importlib.util.find_spec(name)
    return found is not None and found.origin == filename
