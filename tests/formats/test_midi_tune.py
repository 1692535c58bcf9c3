import numpy as np
import pytest
from mido import MetaMessage

from tests.tunes import bend, control, off, on, write_tune
from timbre_torch import InputError
from timbre_torch.formats.midi_tune import read_tune


def spans(path):
    events = [note.event for note in read_tune(path).notes]
    return [(round(event.start, 6), round(event.end, 6), event.midi) for event in events]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tune.mid"


def test_a_tempo_track_sets_the_times_of_the_others(path):
    tempos = [MetaMessage("set_tempo", tempo=250_000, time=1000)]
    write_tune(path, tempos, [on(60, 500), off(60, 1000), on(62, 0, 64), on(62, 1000, 0)])
    assert spans(path) == [(0.5, 1.25, 60), (1.25, 1.75, 62)]
    assert read_tune(path).notes[1].dynamic == 0.5


def test_smpte_time_ignores_the_tempo(path):
    track = [MetaMessage("set_tempo", tempo=100_000), on(60, 1000), off(60, 500)]
    write_tune(path, track, ticks_per_beat=-25 * 256 + 40)
    assert spans(path) == [(1.0, 1.5, 60)]


def test_the_pedal_holds_its_own_channel_until_it_rises_or_the_key_is_struck_again(path):
    track = [control(64, 127), on(60), on(64), on(67, channel=1), off(60, 100), off(64)]
    track += [off(67, channel=1), on(64, 200), control(64, 0, 200), off(64, 200)]
    write_tune(path, track)
    assert set(spans(path)) == {(0, 0.5, 60), (0, 0.3, 64), (0, 0.1, 67), (0.3, 0.7, 64)}


def test_overlapping_presses_of_one_key_end_in_order_and_none_hangs(path):
    track = [on(60), on(60, 100), off(60, 100), off(60, 100), off(61), on(62)]
    write_tune(path, [*track, control(123, 0, 100), on(65)])
    assert spans(path) == [(0, 0.2, 60), (0.1, 0.3, 60), (0.3, 0.4, 62), (0.4, 0.9, 65)]


def test_bend_follows_its_range_and_volume_its_square(path):
    twelve = [control(101, 0), control(100, 0), control(6, 12)]
    other = [control(99, 1), control(6, 3)]
    track = [on(60), bend(4096, 100), control(7, 50, 100), *twelve, *other, control(121, 0, 100)]
    (note,) = read_tune(write_tune(path, [*track, off(60, 100)])).notes
    times = np.array([0.05, 0.15, 0.25, 0.35])
    assert note.bend_semitones.at(times).tolist() == [0, 1, 6, 0]
    assert note.gain_db.at(times) == pytest.approx([0, 0, -12.04, -12.04], abs=0.01)


def test_drums_are_counted_and_left_out(path):
    write_tune(path, [on(36, channel=9), on(60), off(36, 100, channel=9), off(60)])
    assert spans(path) == [(0, 0.1, 60)] and read_tune(path).drums == 1


def test_wrappers_and_makers_chunks_are_skipped(path):
    content = write_tune(path, [on(60), off(60, 100)]).read_bytes()
    content = content[:14] + b"XFIH\0\0\0\2ab" + content[14:]
    path.write_bytes(b"RIFF\0\0\0\0RMIDdata\0\0\0\0" + content)
    assert spans(path) == [(0, 0.1, 60)]


def test_a_key_that_is_pressed_twice_and_let_go_once_does_not_hang(path):
    write_tune(path, [on(60), on(60, 100), off(60, 100), on(64, 3000), off(64, 100)])
    assert spans(path) == [(0, 0.2, 60), (0.1, 0.2, 60), (3.2, 3.3, 64)]


@pytest.mark.parametrize("other", ["FF 08 01 61", "FF 59 02 08 FF", "F0 02 7E F7", "C0 05"])
def test_other_events_keep_their_delay_and_padding_is_skipped(path, other):
    track = bytes.fromhex(f"00 90 3C 64 87 68 {other} 00 90 3C 00 00 3E 64 64 3E 00 00 FF 2F 00 00")
    header = b"MThd" + bytes.fromhex("00000006 0001 0002 01F4")  # which counts a track too many
    path.write_bytes(header + b"MTrk" + len(track).to_bytes(4) + track)
    assert spans(path) == [(0, 1, 60), (1, 1.1, 62)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: b"", "not a MIDI file"),
        (lambda content: content[:-6], "damaged"),
        (lambda content: content[:9] + b"\2" + content[10:], "type 2"),
        (lambda content: content[:12] + b"\0\0" + content[14:], "ticks"),
        (lambda content: content.replace(b"\x90", b"\x99"), "only drums"),
        (lambda content: content.replace(b"\x90", b"\x80"), "no notes"),
    ],
)
def test_bad_files_are_named(path, change, message):
    path.write_bytes(change(write_tune(path, [on(60), off(60, 100)]).read_bytes()))
    with pytest.raises(InputError, match=f"tune.mid.*{message}"):
        read_tune(path)
