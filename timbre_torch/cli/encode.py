"""`timbre-torch encode`."""

from pathlib import Path

from timbre_torch.cli.arguments import add_output, parser_for
from timbre_torch.errors import error_prefix, require
from timbre_torch.files import check_output, write_atomically

__all__: list[str] = []


def run(arguments: list[str]) -> None:
    """Write one sound's interpolating state model."""
    parser = parser_for("encode")
    add = parser.add_argument
    add("file", type=Path, help="a sound file")
    add("--states", type=int, help="the most states (default: 5)")
    add("--target-db", type=float, help="take the fewest states with this RMS error")
    add("--max-nodes", type=int, help="the most nodes")
    about_features = "harmonic levels can be synthesised; auto takes them for a pitched note"
    add("--features", choices=["auto", "mel", "harmonic"], default="auto", help=about_features)
    add_output(parser, "the file to write, such as note.ism")
    options = parser.parse_args(arguments)
    for name, least in (("states", 1), ("target_db", 0), ("max_nodes", 2)):
        value, flag = getattr(options, name), name.replace("_", "-")
        require(value is None or value >= least, f"--{flag} must be at least {least}, not {value}")
    check_output(options.output, overwrite=options.overwrite, source=options.file)

    from timbre_torch import audio
    from timbre_torch.models import EncodedSound

    waveform, sample_rate = audio.read(options.file)
    with error_prefix(f"cannot encode {options.file}"):
        sound = EncodedSound.encode(
            waveform - waveform.mean(),
            sample_rate,
            features=options.features,
            num_states=options.states,
            target_rms=options.target_db,
            max_nodes=options.max_nodes,
        )
    write_atomically(options.output, content := sound.to_bytes())
    states, size = sound.model.states.shape
    kind = "mel bands" if sound.f0_hz is None else "harmonics"
    nodes = len(sound.model.node_times)
    print(f"{options.output}: {size} {kind}, {states} states, {nodes} nodes, {len(content)} bytes")
