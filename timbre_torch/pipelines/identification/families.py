"""The family of an instrument, from its name."""

import re

__all__: list[str] = []

# The first match counts, so an English horn is no horn, and a bass clarinet no bass.
_FAMILIES = {
    "reeds": "accordion anglais basset bassoon contrabassoon clarinet english oboe sax saxophone",
    "flutes": "flute piccolo recorder",
    "brass": "cornet euphonium flugelhorn horn trombone trumpet tuba",
    "plucked-strings": "banjo guitar harp harpsichord lute mandolin ukulele",
    "mallets": "glockenspiel marimba vibraphone xylophone",
    "strings": "cello contrabass double doublebass viola violin violoncello",
}


def family_of(instrument: str) -> str | None:
    """None for a name that is not listed, and for the piano and the voice, which stand alone."""
    words = {word.casefold() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", instrument)}
    return next((name for name, own in _FAMILIES.items() if words & set(own.split())), None)
