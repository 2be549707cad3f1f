"""The text of a file, in whichever encoding its writer chose."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western Windows comes first, as the one to take where nothing tells them apart.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("cp850", "cp437", "mac-roman"),
)


def read_text(file: Path, words: Sequence[str] = ()) -> str:
    """Unicode if it is that, or else the code page in which the file has the most of `words`."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from None
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    if marked:
        text = content.decode(marked[0], errors="replace")
    elif content.count(0) > 0.4 * len(content):
        order = "be" if content[::2].count(0) > content[1::2].count(0) else "le"
        text = content.decode(f"utf-16-{order}", errors="replace")
    else:
        # By line, since a file may have been joined from those of several programs.
        text = "".join(_decode(line, words) for line in content.splitlines(keepends=True))
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(f"{file} is not a text table; save it as CSV")
    return re.sub("[\ufeff\u200b]", "", text)


def _decode(line: bytes, words: Sequence[str]) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        stems = re.findall(r"[^\W\d_]+", " ".join(words).casefold())
        telling = {stem for stem in stems if not stem.isascii()}
        readings = [line.decode(page, errors="replace") for page in _CODE_PAGES]
        return max(readings, key=lambda text: sum(stem in text.casefold() for stem in telling))
