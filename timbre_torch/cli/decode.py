"""`timbre-torch decode`."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.cli.arguments import SOUND_FILE, add_overwrite, parser_for
from timbre_torch.errors import InputError, error_prefix
from timbre_torch.files import check_output, read_bytes, write_atomically

if TYPE_CHECKING:
    from timbre_torch.models import EncodedSound

__all__: list[str] = []


def run(arguments: list[str]) -> None:
    """Write the features or the sound of a file from `encode`."""
    parser = parser_for("decode")
    parser.add_argument("file", type=Path, help="a file from encode")
    kinds = f"a .csv or .npy file for the levels in dB, or {SOUND_FILE} (default: CSV on stdout)"
    parser.add_argument("-o", "--output", type=Path, help=kinds)
    add_overwrite(parser)
    options = parser.parse_args(arguments)
    path, output = options.file, options.output
    if output:
        check_output(output, overwrite=options.overwrite, source=path)
    content = read_bytes(path)

    import numpy as np

    from timbre_torch import audio
    from timbre_torch.models import EncodedSound

    with error_prefix(f"cannot decode {path}"):
        sound = EncodedSound.from_bytes(content)
    if output is None:
        print(_to_csv(sound), end="")
        return
    if output.suffix.lower() == ".csv":
        write_atomically(output, _to_csv(sound))
    elif output.suffix.lower() == ".npy":
        np.save(buffer := io.BytesIO(), sound.model().numpy(force=True))
        write_atomically(output, buffer.getvalue())
    elif sound.f0_hz is None:
        fault = f"{path} holds mel bands and no pitch, so it makes no sound"
        raise InputError(f"{fault}. Write a .csv or .npy file")
    else:
        waveform = sound.synthesise()
        audio.write(output, waveform / waveform.abs().max().clamp_min(1), sound.sample_rate)
    print(output)


def _to_csv(sound: "EncodedSound") -> str:
    import numpy as np

    levels = sound.model().numpy(force=True)
    columns = {"seconds": np.arange(len(levels)) * sound.hop / sound.sample_rate}
    if sound.f0_hz is not None:
        columns["f0_hz"] = sound.f0_hz.numpy()
    kind = "band" if sound.f0_hz is None else "partial"
    columns |= {f"{kind}_{number}_db": column for number, column in enumerate(levels.T, 1)}
    text, header = io.StringIO(), ",".join(columns)
    np.savetxt(text, np.stack(list(columns.values()), 1), "%.4f", ",", header=header, comments="")
    return text.getvalue()
