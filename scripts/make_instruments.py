"""Rebuild the shipped instruments: python -m scripts.make_instruments CORPORA."""

import argparse
import csv
import sys
import tempfile
from pathlib import Path

from timbre_torch import data, weights
from timbre_torch.cli.main import main as timbre_torch
from timbre_torch.data.finding.collection import sound_files
from timbre_torch.files import write_atomically
from timbre_torch.models.storage import MODEL_FILE

# One player and room for each. The Philharmonia's terms forbid offering its notes as instruments.
SOURCES = {
    "iowa": ["clarinet", "flute", "oboe", "piano", "trumpet"],
    "demo": ["bassoon", "cello", "double-bass", "viola", "violin"],
    "libraries/iowa-more": ["marimba", "saxophone", "trombone", "vibraphone"],
    "libraries/karoryfer": ["tuba"],
    "libraries/freepats": ["guitar"],
    "libraries/freesound-tarane468": ["harp"],
}


def main() -> None:
    """Train `model=sourcefilter` on a manifest of all the sources."""
    parser = argparse.ArgumentParser("python -m scripts.make_instruments", description=__doc__)
    parser.add_argument("corpora", type=Path, help="holds iowa/ and libraries/")
    parser.add_argument("--output", type=Path, default=weights.FOLDER, help="a folder")
    parser.add_argument("--trial", type=Path, help="hold notes out, and only write a run here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        manifest, run = Path(scratch, "manifest.csv"), options.trial or Path(scratch, "run")
        _write_manifest(manifest, options.corpora.resolve())
        arguments = ["train", f"data.root={manifest}", f"output_dir={run}", "model.mode=solve"]
        if not options.trial:
            arguments += ["data.test_fraction=0", "data.validation_fraction=0"]
        if code := timbre_torch(arguments):
            sys.exit(code)
        if not options.trial:
            content = (run / MODEL_FILE).read_bytes()
            write_atomically(options.output / "instruments.safetensors", content)


def _write_manifest(path: Path, corpora: Path) -> None:
    demo = Path(data.__file__).parent / "demo"
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["path", "instrument"])
        for collection, instruments in SOURCES.items():
            for name in instruments:
                folder = (demo if collection == "demo" else corpora / collection) / name
                if not folder.is_dir():
                    sys.exit(f"error: there is no folder {folder}")
                rows.writerows([sound, name] for sound in sorted(sound_files(folder)))


if __name__ == "__main__":
    main()
