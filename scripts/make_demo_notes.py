"""Make the demo notes in timbre_torch/data/demo from the MuseScore General soundfont.

    apt-get install musescore-general-soundfont-lossless
    python -m scripts.make_demo_notes [SOUNDFONT.sf2]

Replaces the notes and their manifest; the NOTICE beside them is not generated. The same soundfont
always gives the same samples. The choices below were made for version 0.2.1.
"""

import argparse
import csv
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from scripts.soundfont import Envelope, SoundFont, SoundFontError, Zone

DEBIAN_SOUNDFONT = Path("/usr/share/sounds/sf2/MuseScore_General_Full.sf2")
DEMO_FOLDER = Path(__file__).resolve().parents[1] / "timbre_torch" / "data" / "demo"
PITCH_CLASSES = ("C", "Cs", "D", "Ds", "E", "F", "Fs", "G", "Gs", "A", "As", "B")

# The samples are normalised to full scale. Each 6 dB less saves FLAC a bit a sample, which is
# what lets them keep their sample rates.
GAIN_DB = -15.0
FADE_SECONDS = 0.001
CROSSFADE_SECONDS = 0.01
RELEASE_DEPTH_DB = 60.0
# The piano's top strings have no dampers, so the soundfont lets them ring for many seconds.
LONGEST_RELEASE_SECONDS = 0.4


class Source(NamedTuple):
    """Where an instrument's notes come from.

    Attributes:
        instrument: The folder name.
        preset: The preset of the soundfont.
        samples: A pattern for the start of the names of the samples to take.
        held_seconds: The time from the onset to the release.
        dynamic: The marking, where the soundfont tells it.
        keys: The MIDI notes to take, or None for all.
    """

    instrument: str
    preset: str
    samples: str
    held_seconds: float = 0.9
    dynamic: str = ""
    keys: tuple[int, ...] | None = None


class DemoNote(NamedTuple):
    """A finished note: `pcm` is `(samples,)` and `sample_rate` is in Hz."""

    instrument: str
    midi: int
    dynamic: str
    pcm: NDArray[np.int16]
    sample_rate: int

    @property
    def path(self) -> str:
        """The file's place in the demo folder, such as `piano/piano_As4_mf.flac`."""
        pitch = f"{PITCH_CLASSES[self.midi % 12]}{self.midi // 12 - 1}"
        stem = "_".join(filter(None, (self.instrument, pitch, self.dynamic)))
        return f"{self.instrument}/{stem}.flac"


# All keys would fill half the space. These were recorded at both dynamics.
PIANO_KEYS = (33, 38, 43, 47, 52, 57, 60, 64, 69, 72, 76, 80, 85, 89)

# Every sample taken sounds within half a semitone of its root key, as tests/data/test_demo.py
# checks. The pitches in the samples' names are often an octave off, and are not used.
SOURCES = (
    Source("bassoon", "Bassoon", "E's Bassoon"),
    # Not "CelloAttack", the scrapes that the preset lays over its notes.
    Source("cello", "Cello", "Cello-"),
    Source("clarinet", "Clarinet", "Clarinet"),
    # The preset's upper range is played by a cello.
    Source("double-bass", "Contrabass", "Bass"),
    Source("flute", "Flute", "Flute"),
    # Not "Extension", which is a transposed copy of the top note.
    Source("guitar", "Nylon String Guitar", "Nylon", held_seconds=1.2),
    Source("oboe", "Oboe", "Oboe"),
    # One channel of each stereo pair.
    Source("piano", "Grand Piano", r"Piano MF .*\(L\)", 1.4, "mf", PIANO_KEYS),
    Source("piano", "Grand Piano", r"Piano FF .*\(L\)", 1.4, "ff", PIANO_KEYS),
    Source("saxophone", "Alto Sax", "Sax-Alto"),
    Source("trombone", "Trombone", "Trombone"),
    # Its "C6" is its "E5" played eight semitones higher.
    Source("trumpet", "Trumpet", "Trumpet (?!C6)"),
    Source("viola", "Viola", "Viola"),
    Source("violin", "Violin", "Violin"),
)


def loop_sample(zone: Zone, length: int) -> NDArray[np.float64]:
    """Play a sample for `length` samples, going round its loop as needed. Returns `(length,)`."""
    if zone.loop is None:
        return np.pad(zone.waveform, (0, length))[:length]
    start, stop = zone.loop
    loop = zone.waveform[start:stop].copy()
    # Many loops do not quite meet, and tick or buzz. Blending their end into what precedes their
    # start makes the jump back as smooth as the first way in.
    overlap = min(round(CROSSFADE_SECONDS * zone.sample_rate), len(loop), start)
    seam = slice(len(loop) - overlap, None)
    weight = np.sin(np.linspace(0.0, np.pi / 2, overlap)) ** 2
    loop[seam] += weight * (zone.waveform[start - overlap : start] - loop[seam])
    return np.concatenate([zone.waveform[:start], np.resize(loop, length)])[:length]


def held_level_db(envelope: Envelope, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    """The level of a held key at each of `seconds`, `(samples,)`. The attack is the recording's."""
    decaying_seconds = np.maximum(seconds - envelope.hold_seconds, 0.0)
    return np.maximum(-100.0 * decaying_seconds / envelope.decay_seconds, envelope.sustain_db)


def render(zone: Zone, held_seconds: float) -> NDArray[np.int16]:
    """Play a zone untransposed and release it after `held_seconds`. Returns `(samples,)`."""
    release_seconds = min(
        zone.envelope.release_seconds * RELEASE_DEPTH_DB / 100.0, LONGEST_RELEASE_SECONDS
    )
    length = round((held_seconds + release_seconds) * zone.sample_rate)
    seconds = np.arange(length, dtype=np.float64) / zone.sample_rate
    level_db = GAIN_DB + held_level_db(zone.envelope, np.minimum(seconds, held_seconds))
    level_db -= RELEASE_DEPTH_DB * np.maximum(seconds - held_seconds, 0.0) / release_seconds
    # Some samples start away from zero, which would click.
    fade = np.minimum(np.minimum(seconds, seconds[::-1]) / FADE_SECONDS, 1.0)
    waveform = loop_sample(zone, length)
    # An offset would turn into a thump under the release.
    waveform = (waveform - waveform.mean()) * fade * 10.0 ** (level_db / 20.0)
    return np.round(waveform * 32768.0).astype(np.int16)


def make_notes(font: SoundFont, source: Source) -> Iterator[DemoNote]:
    """Yield one note for each recording that `source` selects, from low to high."""
    zones: dict[str, Zone] = {}
    for zone in font.zones(source.preset):
        wanted = source.keys is None or zone.root_key in source.keys
        if wanted and re.match(source.samples, zone.name):
            # Velocity layers play one sample many times over, through different filters.
            zones.setdefault(zone.name, zone)
    if not zones:
        raise SoundFontError(f"{font.path} lacks the {source.instrument} of MuseScore General")
    for zone in sorted(zones.values(), key=lambda zone: zone.root_key):
        # The cello's rates are 29998 to 30002 Hz. Calling them all 30000 moves the pitch by a
        # tenth of a cent, and spares a resampler some very long filters.
        sample_rate = 50 * round(zone.sample_rate / 50)
        pcm = render(zone, source.held_seconds)
        yield DemoNote(source.instrument, zone.root_key, source.dynamic, pcm, sample_rate)


def write_notes(notes: list[DemoNote], folder: Path) -> int:
    """Replace the notes and the manifest in `folder`. Returns the size of the audio in bytes."""
    for stale in folder.glob("*/*.flac"):
        stale.unlink()
    for note in notes:
        path = folder / note.path
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, note.pcm, note.sample_rate, subtype="PCM_16", compression_level=1.0)
    with (folder / "manifest.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("path", "instrument", "midi", "dynamic"))
        writer.writerows((note.path, note.instrument, note.midi, note.dynamic) for note in notes)
    return sum((folder / note.path).stat().st_size for note in notes)


def main() -> None:
    """Make the notes from the soundfont named on the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "soundfont", nargs="?", type=Path, default=DEBIAN_SOUNDFONT, help="default: %(default)s"
    )
    path = parser.parse_args().soundfont
    try:
        font = SoundFont(path)
        # All are made before any is written, so that the wrong soundfont destroys nothing.
        notes = [note for source in SOURCES for note in make_notes(font, source)]
    except SoundFontError as error:
        sys.exit(
            f"error: {error}\nGive the path of {DEBIAN_SOUNDFONT.name}, "
            "from Debian's package musescore-general-soundfont-lossless."
        )
    size = write_notes(notes, DEMO_FOLDER)
    print(f"Wrote {len(notes)} notes, {size / 1e6:.2f} MB, to {DEMO_FOLDER}")


if __name__ == "__main__":
    main()
