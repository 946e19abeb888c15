"""Find out how a text file was saved, and open it."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from forestseg.errors import UserError, warn
from forestseg.io.stored_points import damaged

_SAMPLE_BYTES = 1 << 20
# This many bytes that are no text are a flaw in a text file; more make it another kind of file.
_STRAY_BYTES = 2
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_JAPANESE_WORD = re.compile(r"[\u3040-\u30ff\u4e00-\u9fff]{2}|(?<![A-Za-z])[\u4e00-\u9fff]|[XYZ]座")
_CYRILLIC_WORD = re.compile(rb"[\xc0-\xff]{4}")


class Encoding(NamedTuple):
    """A codec's name, and whether it is a guess among code pages, which no file marks."""

    name: str
    guessed: bool = False

    def vouch_for(self, path: Path, texts: Iterable[str]) -> None:
        """Warn if the guess decided how any of the texts reads."""
        if self.guessed and (example := next((text for text in texts if not text.isascii()), None)):
            warn(
                f"{path} does not say how its text is encoded, and was read as {self.name}, giving "
                f"{example[:40]!r}. If that is wrong, set read.encoding (cp1250, cp1252, shift_jis, gbk...)."
            )


def detect_encoding(path: Path, given: str | None = None) -> Encoding:
    """By byte-order mark, else as given, else from the bytes. Refuses a file that is not text."""
    with path.open("rb") as stream:
        sample = stream.read(_SAMPLE_BYTES)
    marked = next((name for mark, name in _MARKS if sample.startswith(mark)), None)
    encoding = Encoding(marked or given or "") if marked or given else _unmarked(sample)
    if encoding.name in ("utf-16", "utf-32") and not marked:
        encoding = Encoding(encoding.name + ("-be" if sample.startswith(b"\0") else "-le"))
    if sample.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise UserError(f"{path} is an archive or a workbook: unpack it, or save the sheet as CSV.")
    if len(_CONTROL.findall(sample[:4096].decode(encoding.name, "replace"))) > _STRAY_BYTES:
        if given:
            raise UserError(f"{path} is not text in the encoding {given}: correct read.encoding.")
        raise UserError(
            f"{path} is neither text nor in a known format: convert it to LAS, LAZ, PLY, PCD, E57, PTX, PTS, "
            "NumPy or delimited text."
        )
    return encoding


def _unmarked(sample: bytes) -> Encoding:
    even, odd = sample[:4096:2].count(0), sample[1:4096:2].count(0)
    if max(even, odd) > len(sample[:4096]) / 8 and min(even, odd) < max(even, odd) / 4:
        return Encoding("utf-16-be" if even > odd else "utf-16-le")
    if _decoded(sample, "utf-8") is not None:
        return Encoding("utf-8")
    lenient = sample.decode("utf-8", "replace")
    if 3 * lenient.count("\ufffd") < len(lenient) - len(lenient.encode("ascii", "ignore")):
        return Encoding("utf-8", True)
    if (text := _decoded(sample, "cp932")) is not None and _JAPANESE_WORD.search(text):
        # Accented Latin letters also decode as Shift-JIS, but to rare kanji and half-width kana.
        wide = [letter for letter in text if not letter.isascii()]
        if sum(letter.encode("cp932")[0] < 0xA0 for letter in wide) > len(wide) / 2:
            return Encoding("cp932", True)
    return Encoding("cp1251" if _CYRILLIC_WORD.search(sample) else "cp1252", True)


def _decoded(sample: bytes, name: str) -> str | None:
    try:
        return codecs.getincrementaldecoder(name)().decode(sample, len(sample) < _SAMPLE_BYTES)
    except UnicodeError:
        return None


@contextmanager
def open_text(path: Path, encoding: Encoding) -> Iterator[TextIO]:
    """The file's lines, with any kind of line end. Bytes that do not decode can be part of no number."""
    wide = encoding.name.startswith(("utf-16", "utf-32"))
    try:
        with path.open(encoding=encoding.name, errors="strict" if wide else "replace") as stream:
            yield stream
    except UnicodeError:
        raise damaged(path, f"it is not whole {encoding.name} text") from None


class Header(NamedTuple):
    """The lines of text that a file begins with.

    Attributes:
        size: where the data begins, in bytes.
    """

    lines: list[str]
    size: int
    encoding: str


def read_header(path: Path, last_word: str) -> Header:
    """The lines up to the one that starts with `last_word`."""
    with path.open("rb") as stream:
        sample = stream.read(_SAMPLE_BYTES)
    wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}.get(sample[:2])
    text = sample.decode(wide or "latin-1", "replace")  # in Latin-1 a letter is a byte
    end = re.search(rf"[\r\n][ \t]*{last_word}\b[^\r\n]*[\r\n]", text)
    if end is None:
        raise damaged(path, f"its header has no line {last_word}")
    # Binary data may well begin with a line feed, which is the header's only if its lines end in CR LF.
    length = end.end() + ("\r\n" in text[: end.start() + 1] and text.startswith("\r\n", end.end() - 1))
    size = len(text[:length].encode(wide or "latin-1"))
    lines = re.split(r"\r\n?|\n", sample[:size].decode(wide or "utf-8", "replace"))[:-1]
    return Header([line.strip("\ufeff \t") for line in lines], size, wide or "utf-8")


@contextmanager
def open_body(path: Path, header: Header) -> Iterator[TextIO]:
    """The lines of a file after its header."""
    with path.open("rb") as stream:
        stream.seek(header.size)
        with io.TextIOWrapper(stream, header.encoding, "replace") as text:
            yield text
