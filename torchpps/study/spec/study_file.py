"""A study file, checked in full before anything runs."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from torchpps.study.spec.entries import STUDY_KEYS, error_context
from torchpps.study.spec.study_spec import StudySpec, make_spec
from torchpps.validation import unknown_name

_REQUIRED = {
    "problems": '["lircmop7"]',
    "algorithms": '["pps-m2m"]',
    "seeds": "30",
    "evaluations": "300_000",
}
_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HINTS = {
    "[\u201c\u201d\u2018\u2019]": "use straight quotes",
    "\u00a0": "replace the no-break space with a plain one",
    "^```": "remove the Markdown fence",
    r"\b(True|False)\b": "write true and false in lower case",
    r"=\s*\d+(,\d{3})+": "write numbers without commas, as in 300_000",
    r'"[^"]*\\': "write paths with / or in single quotes",
}


def read_study(
    path: Path, *, device: str | None = None, elsewhere: bool = False, out: Path | None = None
) -> StudySpec:
    """`device` overrides the file's. With `elsewhere`, it is on other machines."""
    document = _read_toml(path)
    with error_context(str(path)):
        _check_keys(document)
    if device is not None:
        document["device"] = device
    return make_spec(document, path.parent, elsewhere, out)


def _read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
        raise ValueError("; ".join([f"{path} is not valid TOML: {error}", *hints])) from None


def _read_text(path: Path) -> str:
    """In whichever Unicode encoding an editor saved it."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        beside = [str(other) for other in path.parent.glob("*.toml")]
        raise ValueError(unknown_name("study file", str(path), beside)) from None
    except OSError as error:
        raise ValueError(f"cannot read the study file {path}: {error.strerror}") from None
    marked = [name for mark, name in _ENCODINGS.items() if content.startswith(mark)]
    try:
        text = content.decode(marked[0] if marked else "utf-8-sig")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise ValueError(f"{path} is not text in a known encoding; save it as UTF-8")
    return re.sub("\r\n?", "\n", text)


def _check_keys(document: dict[str, Any]) -> None:
    for key in document:
        if key not in STUDY_KEYS:
            raise ValueError(unknown_name("key", key, STUDY_KEYS))
    for key, example in _REQUIRED.items():
        if key not in document:
            raise ValueError(f"{key} is missing; add `{key} = {example}`, above any [[table]]")
