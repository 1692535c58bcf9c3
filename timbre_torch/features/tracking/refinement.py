from timbre_torch.features.pitch.refinement import refine_pitch as refined_midi  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.refinement import smoothing_seconds as smoothing_seconds  # noqa: E402, F401  # fmt: skip  # BRIDGE
