"""The text of an SFZ file, without comments and with `#include` and `#define` carried out."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from timbre_torch.errors import InputError, require
from timbre_torch.formats.sfz_paths import FileFinder

__all__: list[str] = []

_MAX_DEPTH = 32
_MAX_INCLUDES = 50_000
_MAX_CHARACTERS = 32_000_000  # of all that is read or substituted, counted each time

_COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_VARIABLE = re.compile(r"\$\w{1,64}")
# A value may hold spaces. It ends with its line, or at the next directive, header or opcode.
_DIRECTIVE = re.compile(
    r'#include[ \t]*"(?P<file>[^"\n]*)"'
    rf"|#define[ \t]+(?P<variable>{_VARIABLE.pattern})[ \t]+"
    r"(?P<value>\S+(?:[ \t]+(?!#define|#include|<|[\w$]+=)\S+)*)"
)


class Expanded(NamedTuple):
    """An SFZ file's whole text, and the files that it includes."""

    text: str
    included: set[Path]
    missing_includes: set[str]


def preprocess(path: Path, finder: FileFinder) -> Expanded:
    """Expand the SFZ file `path`.

    `finder` starts from the folder of `path`: so do all includes, however deeply they are nested.
    """
    preprocessor = _Preprocessor(path, finder)
    preprocessor.expand(path, ())
    return Expanded("".join(preprocessor.output), preprocessor.included, preprocessor.missing)


class _Preprocessor:
    def __init__(self, main: Path, finder: FileFinder) -> None:
        self.main, self.finder = main, finder
        self.output: list[str] = []
        self.included: set[Path] = set()
        self.missing: set[str] = set()
        self.variables: dict[str, str] = {}
        self.includes = self.characters = 0

    def expand(self, path: Path, ancestors: tuple[Path, ...]) -> None:
        real = path.resolve()
        require(real not in ancestors, f"{self.main}: its includes loop: {path} includes itself")
        too_deep = f"{self.main}: its includes are nested more than {_MAX_DEPTH} deep"
        require(len(ancestors) <= _MAX_DEPTH, too_deep)
        text, position = _COMMENT.sub(_blank, self._read(path)), 0
        for directive in _DIRECTIVE.finditer(text):
            self.output += [self._substitute(text[position : directive.start()]), "\n"]
            position = directive.end()
            if directive["variable"]:
                # Substituted now and never again, so a variable cannot recurse.
                self.variables[directive["variable"]] = self._substitute(directive["value"])
            else:
                self._include(self._substitute(directive["file"]), (*ancestors, real))
        self.output += [self._substitute(text[position:]), "\n"]

    def _include(self, name: str, ancestors: tuple[Path, ...]) -> None:
        self.includes += 1
        too_many = f"{self.main}: it has more than {_MAX_INCLUDES} includes"
        require(self.includes <= _MAX_INCLUDES, too_many)
        if path := self.finder.find(name):
            self.included.add(path)
            self.expand(path, ancestors)
        else:
            self.missing.add(name)

    def _read(self, path: Path) -> str:
        try:
            self._count(path.stat().st_size)
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        text = _decode(content)
        require("\0" not in text, f"{path} is not an SFZ file: it is not text")
        return re.sub(r"\r\n?", "\n", text)

    def _substitute(self, text: str) -> str:
        return _VARIABLE.sub(self._value, text)

    def _value(self, match: re.Match[str]) -> str:
        """A name may run into what follows it, as in `$NOTE_ff.wav`. The longest one wins."""
        word = match[0]
        for length in range(len(word), 1, -1):
            if (value := self.variables.get(word[:length])) is not None:
                self._count(len(value))
                return value + word[length:]
        return word

    def _count(self, characters: int) -> None:
        self.characters += characters
        if self.characters > _MAX_CHARACTERS:
            size = f"more than {_MAX_CHARACTERS} characters"
            raise InputError(f"{self.main}: with its includes and defines it has {size}")


def _blank(comment: re.Match[str]) -> str:
    return "\n" if "\n" in comment[0] else " "


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeError:
        # Windows' superset of Latin-1. A wrong guess shows as a missing sample.
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
