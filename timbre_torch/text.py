"""Printing names that the console's encoding cannot hold.

Python gives a file name that it cannot decode a lone surrogate for each stray byte.
"""

import codecs
import io
import re
import sys

__all__: list[str] = []

_BYTES_OR_ESCAPES = "timbre_torch.bytes_or_escapes"
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")


def printable_name(name: str) -> str:
    """`name` with its stray bytes read as UTF-8, or else spelt out as in `caf\\xe9`."""

    def decode(stray: re.Match[str]) -> str:
        return stray[0].encode(errors="surrogateescape").decode(errors="backslashreplace")

    return _STRAY_BYTES.sub(decode, name)


def escape_unprintable() -> None:
    """Make this process's stdout and stderr write an escape where they would raise."""
    codecs.register_error(_BYTES_OR_ESCAPES, _bytes_or_escapes)
    tolerant = {"strict": "backslashreplace", "surrogateescape": _BYTES_OR_ESCAPES}
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in tolerant:
            stream.reconfigure(errors=tolerant[stream.errors])


def _bytes_or_escapes(error: UnicodeError) -> tuple[bytes, int]:
    """A file's name goes out in its own bytes, so that the next program in a pipe can open it."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    handler = "surrogateescape" if _STRAY_BYTES.match(character) else "backslashreplace"
    return character.encode("ascii", handler), error.start + 1
