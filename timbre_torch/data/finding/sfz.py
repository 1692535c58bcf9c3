"""The notes that an SFZ instrument plays."""

import os
from collections import Counter
from pathlib import Path, PurePath
from unicodedata import normalize

from timbre_torch.audio.sound_files import read_sample_rate
from timbre_torch.data.batching import group_by
from timbre_torch.data.finding.names import parse_filename
from timbre_torch.data.finding.non_note_samples import find_non_notes, tell_left_out
from timbre_torch.data.messages import join_names, tell_once
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import require
from timbre_torch.formats.sfz.regions import Region, read_sfz

__all__: list[str] = []


def read_sfz_notes(path: Path) -> list[NoteClip]:
    """A note for each sample, or for each stretch where one file holds several samples."""
    instrument = read_sfz(path)
    if missing := instrument.missing_includes:
        tell_once(f"warning: {path} includes missing files: {join_names(missing)}")
    samples = {
        PurePath(os.path.relpath(sample, path.parent)): regions
        for sample, regions in group_by(instrument.regions, lambda region: region.sample).items()
    }
    played = {name for name, regions in samples.items() if any(r.plays_note for r in regions)}
    require(played, f"{path} has no region that plays a sample when a key is pressed")
    kept = (played - find_non_notes(played, played, in_library=True)) or played
    tell_left_out(path, samples.keys() - kept)

    notes = []
    for name in kept:
        playing = [region for region in samples[name] if region.plays_note]
        for regions in _group_overlapping(playing):
            notes.append(_make_note(regions, name.as_posix(), normalize("NFKC", path.stem)))
    return notes


def sample_pitch(regions: list[Region]) -> int | None:
    """The pitch that most regions of one sample give it."""
    pitches = [region.midi for region in _default_regions(regions) if region.midi is not None]
    if not pitches:
        return None
    midi, count = Counter(pitches).most_common(1)[0]
    return midi if 2 * count > len(pitches) else None


def sample_dynamic(regions: list[Region]) -> float | None:
    """The middle of the velocities that play one sample, or None if all do."""
    low = min(region.velocities[0] for region in _default_regions(regions))
    high = max(region.velocities[1] for region in _default_regions(regions))
    return None if (low, high) == (1, 127) else (low + high) / 2 / 128


def _default_regions(regions: list[Region]) -> list[Region]:
    # Other regions reuse a sample for effects: to harmonise, or without its attack for legato.
    return [region for region in regions if region.is_default] or regions


def _group_overlapping(regions: list[Region]) -> list[list[Region]]:
    """The regions of one file, grouped where they overlap in it."""
    stretches: list[list[Region]] = []
    last_stop = 0.0
    for region in sorted(regions, key=lambda region: region.start):
        # Neighbours often share the sample on their border.
        if region.start >= last_stop - 1:
            stretches.append([])
        stretches[-1].append(region)
        last_stop = max(last_stop, region.stop or float("inf"))
    return stretches


def _make_note(regions: list[Region], name: str, instrument: str) -> NoteClip:
    path = regions[0].sample
    first = min(region.start for region in regions)
    stops = [region.stop for region in regions if region.stop is not None]
    stop = max(stops) if len(stops) == len(regions) else None
    start = end = None
    if (first or stop) and (rate := read_sample_rate(path)):
        start = first / rate if first else None
        end = stop / rate if stop else None

    named_midi, named_dynamic = parse_filename(path.name)
    midi = sample_pitch(regions)
    midi = named_midi if midi is None else midi
    dynamic = sample_dynamic(regions) or named_dynamic
    return NoteClip(path, name, instrument, midi, dynamic, start=start, end=end)
