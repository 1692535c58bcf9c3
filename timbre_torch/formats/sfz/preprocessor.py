"""The text of an SFZ file, without comments and with `#include` and `#define` expanded."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from timbre_torch.errors import InputError, require

__all__: list[str] = []

_MAX_DEPTH = 32
_MAX_INCLUDES = 50_000
_MAX_CHARACTERS = 32_000_000  # of all that is read or substituted, counted each time

_is_file = os.path.isfile  # Path's raises for a name that is too long

_COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_VARIABLE = re.compile(r"\$\w{1,64}")
# A value may hold spaces. It ends with its line, or at the next directive, header or opcode.
_DIRECTIVE = re.compile(
    r'#include[ \t]*"(?P<file>[^"\n]*)"'
    rf"|#define[ \t]+(?P<variable>{_VARIABLE.pattern})[ \t]+"
    r"(?P<value>\S+(?:[ \t]+(?!#define|#include|<|[\w$]+=)\S+)*)"
)


class FileFinder:
    """Finds paths from one folder as Windows would: in any letter case, and with either slash."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._listings: dict[Path, dict[str, str]] = {}

    def as_written(self, text: str) -> Path:
        """The path that `text` spells, whether or not it exists."""
        return Path(os.path.normpath(self.folder / text.replace("\\", "/")))

    def find(self, text: str, suffixes: Sequence[str] = ()) -> Path | None:
        """The regular file that `text` names, or else one of its stem with any of `suffixes`."""
        path = self.as_written(text)
        if _is_file(path):
            return path
        folder = Path(path.anchor)
        for part in path.parent.parts[1:]:
            folder = self._entry(folder, part)
            if not os.path.isdir(folder):  # noqa: PTH112
                return None
        names = [path.name, *(path.stem + suffix for suffix in suffixes)]
        return next(filter(_is_file, (self._entry(folder, name) for name in names)), None)

    def _entry(self, folder: Path, name: str) -> Path:
        if os.path.lexists(folder / name):
            return folder / name
        if folder not in self._listings:
            try:
                entries = sorted(folder.iterdir())
            except OSError:
                entries = []
            self._listings[folder] = {_fold_case(entry.name): entry.name for entry in entries}
        return folder / self._listings[folder].get(_fold_case(name), name)


class Preprocessor:
    """Expands the SFZ file `main` into `text`, and notes which includes it has found and missed.

    Paths start from the folder of `main`, however deeply the includes are nested.
    """

    def __init__(self, main: Path) -> None:
        self.main, self.finder = main, FileFinder(main.parent)
        self.included: set[Path] = set()
        self.missing: set[str] = set()
        self._variables: dict[str, str] = {}
        self._num_includes = self._num_characters = 0
        self.text = "".join(self._expand(main, ()))

    def _expand(self, path: Path, ancestors: tuple[Path, ...]) -> Iterator[str]:
        real = path.resolve()
        require(real not in ancestors, f"{self.main}: its includes loop: {path} includes itself")
        too_deep = f"{self.main}: its includes are nested more than {_MAX_DEPTH} deep"
        require(len(ancestors) <= _MAX_DEPTH, too_deep)
        text, position = _COMMENT.sub(_blank_comment, self._read(path)), 0
        for directive in _DIRECTIVE.finditer(text):
            yield self._substitute(text[position : directive.start()]) + "\n"
            position = directive.end()
            if directive["variable"]:
                # Substituted now and never again, so a variable cannot recurse.
                self._variables[directive["variable"]] = self._substitute(directive["value"])
            else:
                yield from self._include(self._substitute(directive["file"]), (*ancestors, real))
        yield self._substitute(text[position:]) + "\n"

    def _include(self, name: str, ancestors: tuple[Path, ...]) -> Iterator[str]:
        self._num_includes += 1
        too_many = f"{self.main}: it has more than {_MAX_INCLUDES} includes"
        require(self._num_includes <= _MAX_INCLUDES, too_many)
        if path := self.finder.find(name):
            self.included.add(path)
            yield from self._expand(path, ancestors)
        else:
            self.missing.add(name)

    def _read(self, path: Path) -> str:
        try:
            self._count_characters(path.stat().st_size)
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        text = _decode(content)
        require("\0" not in text, f"{path} is not an SFZ file: it is not text")
        return re.sub(r"\r\n?", "\n", text)

    def _substitute(self, text: str) -> str:
        return _VARIABLE.sub(self._variable_value, text)

    def _variable_value(self, match: re.Match[str]) -> str:
        """A name may run into what follows it, as in `$NOTE_ff.wav`. The longest one wins."""
        word = match[0]
        for length in range(len(word), 1, -1):
            if (value := self._variables.get(word[:length])) is not None:
                self._count_characters(len(value))
                return value + word[length:]
        return word

    def _count_characters(self, characters: int) -> None:
        self._num_characters += characters
        if self._num_characters > _MAX_CHARACTERS:
            size = f"more than {_MAX_CHARACTERS} characters"
            raise InputError(f"{self.main}: with its includes and defines it has {size}")


def _fold_case(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _blank_comment(comment: re.Match[str]) -> str:
    return "\n" if "\n" in comment[0] else " "


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeError:
        # Windows' superset of Latin-1. A wrong guess shows as a missing sample.
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
