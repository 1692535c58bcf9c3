"""A sound as an interpolating state model, and the small file that holds it."""

import struct
import zlib
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from timbre_torch import limits
from timbre_torch.arguments import ArrayLike, as_count, as_floats, as_rate, require_shapes
from timbre_torch.audio.stft import hop_samples
from timbre_torch.audio.waveforms import as_mono, as_samples
from timbre_torch.errors import InputError, require, require_choice
from timbre_torch.features import harmonics, mel_levels, note_pitch
from timbre_torch.models.ism.model import InterpolatingStateModel
from timbre_torch.models.synthesis.harmonic import HarmonicSynthesizer

__all__ = ["EncodedSound"]

FORMAT_VERSION = 1
_MAGIC = b"TISM"
# After the magic and version: has pitch, sample rate, hop, states, features, nodes, frames.
_HEADER = struct.Struct("<?IHIHII")
_STEPS_A_DB = 8
_HOP_SECONDS, _RANGE_DB, _NUM_PARTIALS = 0.0115, 60.0, 40
_MAX_VALUES = 1 << 28  # of the decoded levels
_MIN_PITCHED_SHARE = {"auto": 0.7, "harmonic": 0.1}  # of the sound's energy in its partials


@dataclass(frozen=True, eq=False)
class EncodedSound:
    """A sound as the levels of its mel bands or, if it has a pitch, of its harmonics.

    Args:
        model: Its output is the levels (time, bands or harmonics) in dB.
        sample_rate: Of the sound, in Hz.
        hop: Samples between frames.
        f0_hz: (time,) the pitch of each frame, NaN where it is silent; or None for mel bands.

    >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(4000) / 8000)
    >>> content = EncodedSound.encode(tone, 8000, num_states=3).to_bytes()
    >>> len(content) < 200, round(EncodedSound.from_bytes(content).f0_hz.median().item())
    (True, 440)
    """

    model: InterpolatingStateModel
    sample_rate: int
    hop: int
    f0_hz: Tensor | None = None

    def __post_init__(self) -> None:
        fields = vars(self)  # which a frozen dataclass can still change
        fields.update(sample_rate=as_rate(self.sample_rate), hop=as_count("hop", self.hop))
        if self.f0_hz is not None:
            f0_hz = as_floats("f0_hz", self.f0_hz, self.model.states.device)
            require_shapes(f0_hz=(f0_hz, str(int(self.model.node_times[-1]) + 1)))
            fields.update(f0_hz=f0_hz)

    @classmethod
    def encode(
        cls,
        waveform: ArrayLike,
        sample_rate: int,
        *,
        features: Literal["auto", "mel", "harmonic"] = "auto",
        **options: Any,
    ) -> Self:
        """Analyse a sound, and fit a model to its levels.

        Args:
            waveform: (samples,).
            sample_rate: In Hz.
            features: Which levels. "auto" takes harmonics if the sound is one pitched note, and
                mel bands if not. Only harmonics can be synthesised.
            **options: For `InterpolatingStateModel.fit`.

        Returns:
            The code, with a frame every 11.5 ms.

        >>> EncodedSound.encode(torch.arange(2000.0).sin(), 22050, features="mel").model().shape
        torch.Size([8, 15])
        """
        waveform, sample_rate = as_mono(as_samples(waveform)), as_rate(sample_rate)
        require_choice("features", features, ("auto", "mel", "harmonic"))
        note = None if features == "mel" else harmonic_levels(waveform, sample_rate, features)
        fault = "the sound is not one note with a steady pitch, so it has no harmonic levels"
        require(note or features != "harmonic", fault)
        levels, f0_hz = note or (mel_levels(waveform, sample_rate).values, None)
        model = InterpolatingStateModel.fit(levels, **options)
        return cls(model, sample_rate, hop_samples(_HOP_SECONDS, sample_rate), f0_hz)

    @torch.no_grad()
    def synthesise(self) -> Tensor:
        """Play a sound that is coded by its harmonics. Mel bands raise `InputError`.

        Returns:
            The waveform (samples,) at `sample_rate`.

        >>> level_db = InterpolatingStateModel(torch.tensor([[-20.0]]), [0, 9], [0, 0])
        >>> sound = EncodedSound(level_db, 8000, 80, f0_hz=torch.full((10,), 440.0))
        >>> round(sound.synthesise().max().item(), 2)
        0.1
        """
        if self.f0_hz is None:
            raise InputError("it holds mel bands and no pitch, so there is no sound to make")
        level_db = self.model()
        # The floor stands for silence, and forty partials at the floor would buzz.
        amplitude = (10 ** (level_db / 20) - 10 ** ((level_db.max() - _RANGE_DB) / 20)).clamp_min(0)
        synthesizer = HarmonicSynthesizer(
            sample_rate=self.sample_rate, hop_seconds=self.hop / self.sample_rate
        )
        return synthesizer(self.f0_hz[None], amplitude[None])[0]

    def to_bytes(self) -> bytes:
        """Pack the code, with levels rounded to 1/8 dB and pitches to a cent.

        Returns:
            The content of an `.ism` file.

        >>> EncodedSound(InterpolatingStateModel(torch.eye(1), [0], [0]), 8000, 80).to_bytes()[:4]
        b'TISM'
        """
        model, pitched = self.model, self.f0_hz is not None
        cents = torch.zeros(0) if self.f0_hz is None else 1200 * (self.f0_hz / 440).log2()
        require(cents.isfinite().all(), "an .ism file needs a pitch in every frame, and no NaN")
        columns = [
            _delta_code(model.states.flatten() * _STEPS_A_DB),
            _delta_code(model.node_times),
            model.node_states.numpy(force=True),
            _delta_code(cents),
        ]
        sizes = *model.states.shape, len(model.node_times), int(model.node_times[-1]) + 1
        header = _HEADER.pack(pitched, self.sample_rate, self.hop, *sizes)
        planes = _to_byte_planes(np.concatenate(columns).astype(np.int64))
        return _MAGIC + bytes([FORMAT_VERSION]) + zlib.compress(header + planes, 9)

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        """Unpack a code. Damaged content, or a newer format, raises `InputError`.

        Args:
            content: What `to_bytes` gave.

        Returns:
            The code, on the CPU.

        >>> sound = EncodedSound(InterpolatingStateModel(torch.tensor([[1.3]]), [0], [0]), 8000, 80)
        >>> EncodedSound.from_bytes(sound.to_bytes()).model().item()
        1.25
        """
        require(content[:4] == _MAGIC and len(content) > 4, "it is not an encoded sound")
        too_new = f"it has format version {content[4]}, and we read up to {FORMAT_VERSION}"
        require(content[4] <= FORMAT_VERSION, f"{too_new}. Upgrade timbre_torch")
        try:
            stream = zlib.decompressobj()
            header = _HEADER.unpack(stream.decompress(content[5:], _HEADER.size))
            pitched, rate, hop, states, features, nodes, frames = header
            values = max(states, nodes, frames) * features
            require(min(header[1:]) >= 1 and values <= _MAX_VALUES, "its sizes are out of range")
            require(hop <= rate <= 768_000, "its sample rate is out of range")
            limits.SECONDS.check(frames * hop / rate, "its sound")
            edges = np.cumsum([states * features, nodes, nodes, frames * pitched])
            planes = stream.decompress(stream.unconsumed_tail, 4 * int(edges[-1]) + 1)
            require(stream.eof and len(planes) == 4 * edges[-1], "it is cut short")
            numbers = torch.from_numpy(_from_byte_planes(planes))
            levels, gaps, node_states, cents = numbers.tensor_split(edges[:-1].tolist())
            require(gaps.sum() == frames - 1, "its nodes do not span its frames")
            levels = levels.cumsum(0).view(states, features) / _STEPS_A_DB
            model = InterpolatingStateModel(levels, gaps.cumsum(0), node_states)
        except (zlib.error, struct.error, InputError) as error:
            raise InputError(f"it is damaged: {error}") from error
        return cls(model, rate, hop, 440 * (cents.cumsum(0) / 1200).exp2() if pitched else None)


def _delta_code(values: Tensor) -> np.ndarray:
    return np.diff(values.numpy(force=True).round(), prepend=0)


def _to_byte_planes(numbers: np.ndarray) -> bytes:
    """Zigzag codes, low bytes first: the high ones are nearly all zero, and compress to nothing."""
    zigzag = np.where(numbers < 0, -2 * numbers - 1, 2 * numbers).astype("<u4")
    return zigzag.view(np.uint8).reshape(-1, 4).T.tobytes()


def _from_byte_planes(planes: bytes) -> np.ndarray:
    zigzag = np.frombuffer(planes, np.uint8).reshape(4, -1).T.copy().view("<u4")[:, 0]
    return np.where(zigzag % 2, ~(zigzag >> 1).astype(int), zigzag >> 1)


def harmonic_levels(
    waveform: Tensor, sample_rate: int, features: str
) -> tuple[Tensor, Tensor] | None:
    """The levels (time, partials) in dB and the pitch (time,), if the sound is one note."""
    pitch = note_pitch(waveform, sample_rate)
    if not pitch.isfinite():
        return None
    partials = harmonics(
        waveform, sample_rate, pitch, num_partials=_NUM_PARTIALS, hop_seconds=_HOP_SECONDS
    )
    amplitude = partials.amplitude * partials.audible
    if amplitude.square().sum(1).mean() / 2 < _MIN_PITCHED_SHARE[features] * waveform.var():
        return None
    level_db = 20 * amplitude.clamp_min(amplitude.max() * 10 ** (-_RANGE_DB / 20)).log10()
    audible = level_db > level_db.max() - _RANGE_DB + 0.01
    count = int(audible.any(0).nonzero().max()) + 1
    return level_db[:, :count], partials.f0_hz.where(audible.any(1), pitch)
