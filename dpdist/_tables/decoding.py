"""Converting a text file to UTF-8, so that an invalid byte affects only its own line."""

import codecs
import re
from collections.abc import Callable

from dpdist.errors import InputError

from .context import Context, show

#: The character that replaces bytes that cannot be decoded.
DAMAGE = "\0"

_MIXED = "utf-8 with cp1252"
_WESTERN = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_CODE_PAGES = ("cp932", "gbk", "cp949", "cp950", "cp1251", "cp1250")
_HEAD = 4000  # bytes, enough for a header

# Without the second character, damage at the end of a line would be stripped as padding.
codecs.register_error("dpdist", lambda error: (DAMAGE + "\ufffd", getattr(error, "end", 0)))


def check_encoding(encoding: object) -> None:
    """Raise `InputError` unless this is a text encoding that can skip an invalid byte."""
    try:
        if encoding != _MIXED:
            b"\xff".decode(encoding, "dpdist")  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{show(encoding)} is not a text encoding. Give one such as utf-8 or cp1252."
        ) from None


def to_utf8(data: bytes, encoding: str) -> bytes:
    """Convert a file to UTF-8, without a byte-order mark, end-of-file marks or a code fence."""
    recoded = _decode(data, encoding).lstrip("\ufeff").rstrip("\x1a\0").encode("utf-8", "replace")
    if fenced := re.match(rb"```\w*(?=[\r\n])", recoded):  # pasted from Markdown
        return re.sub(rb"(?<=[\r\n])```\s*\Z", b"", recoded[fenced.end() :])
    return recoded


def without_end_marks(recoded: bytes) -> bytes:
    """Strip end-of-file marks from every line, as `to_utf8` does from the last.

    A row is then read the same way whether or not it is the last one.
    """
    if b"\x1a" not in recoded and b"\0" not in recoded:
        return recoded
    return re.sub(rb"(?<![\x1a\0])[\x1a\0]++(?=[\r\n])", b"", recoded)


def from_utf8(data: bytes) -> str:
    """Decode UTF-8, with `DAMAGE` where it is not valid."""
    return data.decode("utf-8", "dpdist")


def _decode(data: bytes, encoding: str) -> str:
    if encoding == _MIXED:
        stray = data.decode("utf-8", "surrogateescape")
        return stray.translate({0xDC00 + b: letter for b, letter in _WESTERN.items()})
    name = codecs.lookup(encoding).name
    if name == "cp1252":
        return data.decode("latin-1").translate(_WESTERN)
    if name in ("utf-8", "utf-8-sig"):  # an invalid sequence never swallows a line break
        return from_utf8(data)
    if name in ("utf-16", "utf-32"):
        name += "-be" if data.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else "-le"
    # Line by line, since an odd byte or a shift sequence would garble all that follows it.
    breaks = b"|".join(re.escape(each.encode(name)) for each in ("\r\n", "\n", "\r"))
    return "\n".join(line.decode(name, "dpdist") for line in re.split(breaks, data))


def guess_encoding(data: bytes, recognise: Callable[[list[str]], int], context: Context) -> str:
    """The encoding given by the caller, or else marked in the file, or else fitting its bytes."""
    stated = context.encoding or _marked_encoding(data)
    encoding = stated or "utf-8"
    check_encoding(encoding)
    if not stated and not _is_valid(data, encoding):
        encoding = _MIXED if _is_mostly_utf8(data) else "cp1252"
        likely = _likely_code_page(data, recognise)
        warning = (
            f"The text is not UTF-8 and was read as {encoding}. If letters in names or ids look "
            f"wrong, give the encoding with {context.option('encoding', likely or 'NAME')}."
        )
        context.warn(warning)
        context.suspect(warning, is_likely=likely is not None)
    context.choose(f"The encoding is {encoding}.")
    return encoding


def refuse_damage(recoded: bytes, encoding: str, context: Context) -> None:
    """Raise `InputError` if the file has bytes that could not be decoded."""
    at = recoded.find(DAMAGE.encode())
    if at >= 0:
        line = recoded.count(b"\n", 0, at) + 1
        raise InputError(
            f"Line {line} is not valid {encoding}, so the file is damaged or is not text. Give a "
            "CSV, TSV, xlsx, Parquet or JSON file, or name its encoding with "
            f"{context.option('encoding', 'NAME')}."
        )


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:_HEAD]  # digits and separators in UTF-16 have every other byte zero
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_valid(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _is_mostly_utf8(data: bytes) -> bool:
    kept = data.decode("utf-8", "ignore")
    size = len(kept.encode())
    letters, strays = size - len(kept), len(data) - size
    return letters >= strays


def _likely_code_page(data: bytes, recognise: Callable[[list[str]], int]) -> str | None:
    """The code page, if any, that gives more recognised column names than cp1252 does."""

    def known_words(encoding: str) -> int:
        words = re.findall(r"\w+", data[:_HEAD].decode(encoding, "ignore"))
        return recognise([word for word in words if not word.isascii()])

    best = max(["cp1252", *(e for e in _OTHER_CODE_PAGES if _is_valid(data, e))], key=known_words)
    return None if best == "cp1252" else best
