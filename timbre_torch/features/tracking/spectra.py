from timbre_torch.features.pitch.spectra import RATE as RATE  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.pitch.spectra import HOP as HOP  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.pitch.spectra import FRAME_RATE as FRAME_RATE  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import STRIDE as STRIDE  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.pitch.spectra import BINS_PER_SEMITONE as BINS_PER_SEMITONE  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import LOWEST_MIDI as LOWEST_MIDI  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import NUM_SEMITONES as NUM_SEMITONES  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import NUM_PITCHES as NUM_PITCHES  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import FIRST_PITCH_BIN as FIRST_PITCH_BIN  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import NUM_BINS as NUM_BINS  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import Spectra as Spectra  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import pitch_bin_to_midi as midi_of  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import harmonic_offset as harmonic_offset  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import frame_power as frame_power  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import reference_power as reference_power  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.spectra import log_spectra as spectra_of  # noqa: E402, F401  # fmt: skip  # BRIDGE
