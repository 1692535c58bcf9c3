"""The notes that an SFZ instrument plays."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path, PurePath
from unicodedata import normalize

from timbre_torch.audio.decoding import sample_rate_of
from timbre_torch.data.names import parse_name
from timbre_torch.data.noises import find_noises
from timbre_torch.data.note import Note
from timbre_torch.data.remarks import listed, tell_left_out, tell_once
from timbre_torch.errors import require
from timbre_torch.formats.sfz import Region, read_sfz

__all__: list[str] = []


def read_sfz_notes(path: Path) -> list[Note]:
    """A note for each sample, or for each stretch where one file holds several samples."""
    instrument = read_sfz(path)
    if instrument.missing_includes:
        tell_once(f"warning: {path} includes missing files: {listed(instrument.missing_includes)}")
    samples = {
        PurePath(os.path.relpath(sample, path.parent)): regions
        for sample, regions in regions_by_sample(instrument.regions).items()
    }
    played = {name for name, regions in samples.items() if any(r.plays_note for r in regions)}
    require(played, f"{path} has no region that plays a sample when a key is pressed")
    kept = played - find_noises(played, played, in_library=True) or played
    tell_left_out(path, samples.keys() - kept)

    notes = []
    for name in kept:
        for regions in _stretches([region for region in samples[name] if region.plays_note]):
            notes.append(_note(regions, name.as_posix(), normalize("NFKC", path.stem)))
    return notes


def regions_by_sample(regions: Iterable[Region]) -> dict[Path, list[Region]]:
    """The regions that use each file."""
    samples: dict[Path, list[Region]] = {}
    for region in regions:
        samples.setdefault(region.sample, []).append(region)
    return samples


def pitch_of(regions: list[Region]) -> int | None:
    """The pitch that most regions of one sample give it."""
    pitches = [region.midi for region in _plainest(regions) if region.midi is not None]
    if not pitches:
        return None
    midi, count = Counter(pitches).most_common(1)[0]
    return midi if 2 * count > len(pitches) else None


def dynamic_of(regions: list[Region]) -> float | None:
    """The middle of the velocities that play one sample, unless all do."""
    low = min(region.velocities[0] for region in _plainest(regions))
    high = max(region.velocities[1] for region in _plainest(regions))
    return None if (low, high) == (1, 127) else (low + high) / 2 / 128


def _plainest(regions: list[Region]) -> list[Region]:
    # Other regions reuse a sample for effects: to harmonise, or without its attack for legato.
    return [region for region in regions if region.is_default] or regions


def _stretches(regions: list[Region]) -> list[list[Region]]:
    """The regions of one file, grouped where they overlap in it."""
    stretches: list[list[Region]] = []
    reach = 0.0
    for region in sorted(regions, key=lambda region: region.start):
        # Neighbours often share the sample on their border.
        if region.start >= reach - 1:
            stretches.append([])
        stretches[-1].append(region)
        reach = max(reach, region.stop or float("inf"))
    return stretches


def _note(regions: list[Region], name: str, instrument: str) -> Note:
    path = regions[0].sample
    named_midi, named_dynamic = parse_name(path.name)
    midi = pitch_of(regions)

    first = min(region.start for region in regions)
    stops = [region.stop for region in regions if region.stop is not None]
    stop = max(stops) if len(stops) == len(regions) else None
    start = end = None
    if (first or stop) and (rate := sample_rate_of(path)):
        start = first / rate if first else None
        end = stop / rate if stop else None

    midi = named_midi if midi is None else midi
    dynamic = dynamic_of(regions) or named_dynamic
    return Note(path, name, instrument, midi, dynamic, start=start, end=end)
