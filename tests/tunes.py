"""MIDI files in which a tick is a millisecond, unless the tempo changes."""

from mido import Message, MidiFile, MidiTrack


def write_tune(path, *tracks, ticks_per_beat=500):
    kind = int(len(tracks) > 1)
    MidiFile(type=kind, ticks_per_beat=ticks_per_beat, tracks=[*map(MidiTrack, tracks)]).save(path)
    return path


def on(key, wait=0, velocity=100, channel=0):
    return Message("note_on", note=key, velocity=velocity, time=wait, channel=channel)


def off(key, wait=0, channel=0):
    return Message("note_off", note=key, time=wait, channel=channel)


def control(number, value, wait=0):
    return Message("control_change", control=number, value=value, time=wait)


def bend(pitch, wait=0):
    return Message("pitchwheel", pitch=pitch, time=wait)
