"""Load a text file in one form, whatever its compression, encoding and line ends."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterator
from io import BufferedReader

from bayes_lrpe.data.limits import MAX_LINE_LENGTH
from bayes_lrpe.support.errors import DataError

_CHUNK = 4 * MAX_LINE_LENGTH + 8
_END_SIZE = 1 << 18  # More bytes than are looked at to find a header or to judge a last line.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# A no-break space is a space, except between the thousands of a number, which must not fall apart.
_NO_BREAK_SPACE = re.compile("(?<!\\d)\u00a0|\u00a0(?!\\d{3}(?!\\d))")
_ALL_BUT_QUOTES_AND_LINE_ENDS = bytes(set(range(256)) - set(b'"\n'))
_COMMENT_OR_QUOTED_CELL = re.compile(rb'(?m)^#(?!")[^\n]*|(?<![^,;|\s])"[^"]*(?:""[^"]*)*"(?![^,;|\s])')


class Text:
    """The content of a file as UTF-8 with "\\n" line ends. Positions are offsets into `data`."""

    def __init__(self, data: bytes, label: str) -> None:
        self.data = data
        self.label = label
        self._counted = (0, 1)

    def line_number(self, position: int) -> int:
        """Return the number of the line that holds `position`. Asking in order is cheap."""
        start, number = self._counted if self._counted[0] <= position else (0, 1)
        self._counted = (position, number + self.data.count(b"\n", start, position))
        return self._counted[1]

    def where(self, position: int) -> str:
        """Name the file and the line, to begin a message."""
        return f"{self.label}, line {self.line_number(position)}"

    def line_end(self, position: int) -> int:
        """Return the position at which the next line starts."""
        return self.data.find(b"\n", position) + 1 or len(self.data)

    def lines(self, start: int = 0) -> Iterator[tuple[int, str]]:
        """Yield the position and the text of each line from `start` on."""
        while start < len(self.data):
            stop = self.line_end(start)
            yield start, self.data[start:stop].decode(errors="replace").rstrip("\n")
            start = stop

    def find_all(self, mark: bytes, start: int = 0) -> Iterator[int]:
        """Yield the first position of `mark` in each line that has it."""
        while (found := self.data.find(mark, start)) >= 0:
            yield found
            start = self.line_end(found + len(mark) - 1)


def load_text(file: BufferedReader, label: str) -> Text:
    """Read an open file, which may be compressed with gzip."""
    stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    chunks: list[bytes] = []
    try:
        while chunk := stream.read(_CHUNK):
            if not chunks:
                encoding = _wide_encoding(chunk, label)
            chunks.append(chunk)
            if len(chunk) == _CHUNK and b"\n" not in chunk and b"\r" not in chunk:
                break  # The line is too long, as the check below will say: do not read on.
            if stream is file and file.seekable():  # One read is faster than joining many.
                file.seek(0)
                chunks = [file.read(os.fstat(file.fileno()).st_size)]
                break
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"{label}: the gzip file is cut short or damaged ({error}).") from error
    if not chunks:
        raise DataError(f"{label}: the file is empty.")
    text = Text(_normalise(b"".join(chunks), encoding), label)
    start = 0
    while len(text.data) - start > MAX_LINE_LENGTH:
        end = text.data.rfind(b"\n", start, start + MAX_LINE_LENGTH + 1)
        if end < 0:
            raise DataError(
                f"{text.where(start)}: the line is longer than the limit of {MAX_LINE_LENGTH:,} bytes. "
                "Each line must hold one time: transpose the table if it does not."
            )
        start = end + 1
    return text


def join_quoted_lines(text: Text) -> Text:
    """Turn the line breaks inside quoted cells into spaces. Blank lines after the row keep the numbering."""
    # The parser of the rows follows quotes by itself. What must not see a broken row is the search for
    # the header, the judging of the last line, and the removal of comments.
    data = text.data
    if b'"' not in data:
        return text
    if len(data) > 2 * _END_SIZE and b"#" not in data:
        data = data[: text.line_end(_END_SIZE)] + data[text.line_end(len(data) - _END_SIZE) :]
    outline = data[data.find(b'"') : data.rfind(b'"') + 1].translate(None, _ALL_BUT_QUOTES_AND_LINE_ENDS)
    if 2 * outline.count(b'""') == outline.count(b'"'):  # Every quote is closed on its own line.
        return text
    # NUL is free to mark the breaks, since loading has replaced any in the file.
    marked = _COMMENT_OR_QUOTED_CELL.sub(lambda cell: cell[0].replace(b"\n", b"\0"), text.data)
    rows = (row.replace(b"\0", b" ") + b"\n" * row.count(b"\0") for row in marked.split(b"\n"))
    return Text(b"\n".join(rows), text.label)


def _wide_encoding(head: bytes, label: str) -> str | None:
    """Recognise UTF-16 and UTF-32, and refuse what is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:1024]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    if len(_CONTROL.findall(head)) > 0.02 * len(head) or head.rstrip(b"\0").count(0) > 0.2 * len(head):
        raise DataError(
            f"{label}: this is a binary file of an unknown format. Give a text table (gzip is fine), "
            ".npy, .npz or netCDF; save a spreadsheet as CSV."
        )
    return None


def _normalise(data: bytes, encoding: str | None) -> bytes:
    if encoding is not None or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8", errors="replace" if encoding else "strict")
        except UnicodeDecodeError:
            # Digits and separators are the same in every code page, so only names can come out wrong.
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        text = text.replace("\ufeff", "").replace("\u2212", "-")
        data = (_NO_BREAK_SPACE.sub(" ", text) if "\u00a0" in text else text).encode()
    if b"\r" in data:
        if b"\r\r\n" in data[:MAX_LINE_LENGTH]:
            data = data.replace(b"\r\r\n", b"\n")
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:  # pandas would end a number at a NUL without a word.
        data = data.rstrip(b"\0").replace(b"\0", "\ufffd".encode())
    return data.removesuffix(b"\x1a")
