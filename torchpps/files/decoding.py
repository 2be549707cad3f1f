"""The text of a file, in whichever encoding its writer chose."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from torchpps.user_warnings import warn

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
# What Western text lacks: runs of bytes beyond ASCII (except two small letters within a word, as
# in "Größe"), the first bytes of Japanese kana, a cell that is one Cyrillic capital, and in a word
# the bytes of Turkish and Polish letters, which would be Icelandic letters or symbols.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|(?!(?<=[A-Za-z])[\xdf-\xff]{2})[\x80-\xff]{2}|[\x82\x83][@-~]"
    rb"|(?<![\w ])[\xc0-\xd6](?![\w ])"
    rb"|[\xd0\xdd\xde\xf0\xfd\xfe]|[A-Za-z][\x9c\x9f\xa3\xa5\xaf\xb3\xb9\xbf][A-Za-z]"
)
_GUESSED_PAGES = (*_CODE_PAGES[:5], "cp932", "gb18030", "cp949", "big5")


def decoded(file: Path, content: bytes, words: Sequence[str] = ()) -> str:
    """Unicode if it is that, or else the code page in which the file has the most of `words`.

    If it has none of them and is not Western, the code page is guessed, with a warning.
    """
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    if marked:
        text = content.decode(marked[0], errors="replace")
    elif content.count(0) > 0.4 * len(content):
        order = "be" if content[::2].count(0) > content[1::2].count(0) else "le"
        text = content.decode(f"utf-16-{order}", errors="replace")
    else:
        text = _decode(file, content, words)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(
            f"{file} is not a text table, as it holds a null character; save it as CSV, or as "
            ".xlsx with no password"
        )
    return without_invisible_marks(text)


def without_invisible_marks(text: str) -> str:
    return re.sub("[\ufeff\u200b]", "", text)


def _decode(file: Path, content: bytes, words: Sequence[str]) -> str:
    """By line, since a file may have been joined from those of several programs."""
    lines = content.splitlines(keepends=True)
    legacy = dict.fromkeys(line for line in lines if not _is_utf8(line))
    if not legacy or 0 in content.rstrip(b"\0\x1a"):  # Null bytes show that it is no text.
        return content.decode(errors="replace")
    stems = re.findall(r"[^\W\d_]+", " ".join(words).casefold())
    telling = {stem for stem in stems if not stem.isascii()}
    told = {line: page for line in legacy if telling and (page := _page_with(telling, line))}
    usual = next(iter(told.values()), None) or _guessed_page(file, b"".join(legacy))
    return "".join(
        line.decode(told.get(line, usual) if line in legacy else "utf-8", errors="replace")
        for line in lines
    )


def _is_utf8(line: bytes) -> bool:
    return line.decode(errors="ignore").encode() == line


def _page_with(stems: set[str], line: bytes) -> str | None:
    """The code page in which the line has the most of `stems`, if it has any."""
    readings = {page: line.decode(page, errors="replace").casefold() for page in _CODE_PAGES}
    counts = {page: sum(stem in text for stem in stems) for page, text in readings.items()}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _guessed_page(file: Path, content: bytes) -> str:
    if not _NOT_WESTERN.search(content):
        return _CODE_PAGES[0]
    import chardet  # Few files need it.

    # Numbers and repeats of a label would mislead it, so it gets each cell in doubt once.
    cells = dict.fromkeys(c for c in re.findall(rb'[^,;"\t\r\n]+', content) if not c.isascii())
    guess = chardet.detect(b" ".join(cells), include_encodings=_GUESSED_PAGES)["encoding"]
    page = codecs.lookup(guess or _CODE_PAGES[0]).name
    example = next(iter(cells)).decode(page, errors="replace")[:40]
    warn(
        f"{file} is not in UTF-8, and was read in the encoding {page}, which gives {example!r}; "
        "if that is garbled, save it as UTF-8",
        UserWarning,
    )
    return page
