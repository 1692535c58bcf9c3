"""The sound track of an MP4, M4A, WebM or raw AAC file, through PyAV."""

import itertools
from collections.abc import Iterator
from typing import BinaryIO

import av
import numpy as np
from av import AudioFrame, AudioStream
from av.container import InputContainer

from timbre_torch.audio.decoders import BLOCK_SAMPLES, HOW_TO_CONVERT
from timbre_torch.audio.decoders.blocks import DecodedSound, check_blocks, check_format, mix_to_mono
from timbre_torch.errors import InputError, require

__all__: list[str] = []

_SLACK_SECONDS = 0.25  # a declared duration may count the encoder's priming and padding


def read_container(source: BinaryIO, format: str) -> DecodedSound:
    """Decode the first sound track of a seekable file in the `container_format` given."""
    track = _SoundTrack(source, format)
    try:
        samples = mix_to_mono(track.blocks)
    except (av.FFmpegError, OSError, OverflowError) as error:
        cause = "it is damaged, or the recording was cut off before its index was written"
        raise InputError(cause) from error
    ends_early = len(samples) < (track.declared_seconds - _SLACK_SECONDS) * track.rate
    return DecodedSound(samples, track.rate, ends_early or track.broke_off, track.damaged)


class _SoundTrack:
    """Decodes a file as often as asked, and keeps what it found out."""

    def __init__(self, source: BinaryIO, format: str) -> None:
        self.source, self.format = source, format
        self.rate, self.declared_seconds = 0, 0.0
        self.broke_off = self.damaged = False

    def blocks(self) -> Iterator[np.ndarray]:
        """The sound as float32 blocks `(channels, samples)`."""
        with self._open() as container:
            require(container.streams.audio, "it has no sound track")
            stream = next((each for each in container.streams.audio if each.codec_context), None)
            if stream is None:
                raise InputError(f"its sound is in an unsupported encoding. {HOW_TO_CONVERT}")
            if self.format == "mov" and stream.duration and stream.time_base:
                self.declared_seconds = float(stream.duration * stream.time_base)
            frames = self._frames(container, stream)
            first = next(frames, None)
            if first is None:
                raise InputError("its sound track is empty, damaged or encrypted")
            # The header may say otherwise, as for HE-AAC.
            self.rate = first.sample_rate
            check_format(self.rate, first.layout.nb_channels)
            pieces = _as_arrays(itertools.chain([first], frames), like=first)
            yield from check_blocks(_join_into_blocks(pieces), self.rate)

    def _open(self) -> InputContainer:
        # FFmpeg would follow a playlist to other files and to the network. It gets an open file,
        # one demuxer, and no protocol with which to open anything else.
        options = {"format_whitelist": self.format, "protocol_whitelist": "none"}
        self.source.seek(0)
        return av.open(
            self.source, "r", self.format, container_options=options, metadata_errors="ignore"
        )

    def _frames(self, container: InputContainer, stream: AudioStream) -> Iterator[AudioFrame]:
        """The frames, with silence for damaged ones so that later times stay right."""
        lost_packets = 0
        try:
            for packet in container.demux(stream):
                try:
                    frames = stream.decode(packet)
                except av.FFmpegError:
                    lost_packets += 1
                    continue
                for frame in frames:
                    if lost_packets:
                        yield from itertools.repeat(_silence(like=frame), lost_packets)
                        self.damaged, lost_packets = True, 0
                    yield frame
        except av.FFmpegError:
            self.broke_off = True
        if lost_packets:
            self.broke_off = True


def _silence(like: AudioFrame) -> AudioFrame:
    frame = AudioFrame(like.format, like.layout, like.samples)
    frame.sample_rate = like.sample_rate
    for plane in frame.planes:
        plane.update(bytes(plane.buffer_size))
    return frame


def _as_arrays(frames: Iterator[AudioFrame], like: AudioFrame) -> Iterator[np.ndarray]:
    """Float32 `(samples, channels)` at the rate and layout of `like`, should they change."""

    def setting(frame: AudioFrame) -> tuple[str, str, int]:
        return frame.format.name, frame.layout.name, frame.sample_rate

    channels = like.layout.nb_channels
    usual = "fltp", like.layout.name, like.sample_rate
    for found, run in itertools.groupby(frames, setting):
        if found == usual and channels <= 2:  # converting would take longer than decoding
            yield from (each.to_ndarray().T for each in run)
            continue
        converter = av.AudioResampler("flt", like.layout, like.sample_rate)
        for frame in itertools.chain(run, [None]):  # None flushes
            for converted in converter.resample(frame):
                yield converted.to_ndarray().reshape(-1, channels)


def _join_into_blocks(pieces: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Join short `pieces` `(samples, channels)` into blocks."""
    block, samples = [], 0
    for piece in pieces:
        block.append(piece)
        samples += len(piece)
        if samples >= BLOCK_SAMPLES:
            yield np.concatenate(block)
            block, samples = [], 0
    if samples:
        yield np.concatenate(block)
