"""Text as editors save it: byte-order marks, UTF-16, old code pages and any line ending."""

import codecs
import warnings
from pathlib import Path

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """A file's contents, with no byte-order mark and with UTF-16 or UTF-32 turned into UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{error.strerror}; check the path") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:128]
    for name, letters, zeros in (("le", head[::2], head[1::2]), ("be", head[1::2], head[::2])):
        if encoding is None and len(head) > 8 and all(letters) and not any(zeros):
            encoding = f"utf-16-{name}"
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError:
            raise ValueError(f"its {encoding.upper()} text is truncated or damaged") from None
    data = data.removeprefix(codecs.BOM_UTF8)
    if not data or data.isspace():
        raise ValueError("the file is empty")
    return data


def decode(data: bytes) -> str:
    """UTF-8, or else Windows' Western code page, with `\\n` for every line ending."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def numbers(text: bytes | str, dtype: type = np.float64) -> np.ndarray:
    """The numbers in `text`, which white space separates."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # how older NumPy reports a stray word
        try:
            return np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            raise ValueError(
                "it has other text where numbers belong: truncated or damaged"
            ) from None
