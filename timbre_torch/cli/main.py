"""Choosing a command, and turning its errors into one line and an exit code."""

import argparse
import gc
import importlib
import re
import sys
from collections.abc import Sequence

from timbre_torch.errors import InputError, Stopped, require_choice

__all__ = ["main"]

# Each is a module of this package with a `run(arguments)`, imported only when it is asked for.
_COMMANDS = {
    "train": "train a model on a collection of notes",
    "evaluate": "score a trained run on a collection",
    "play": "render a note from a source-filter run",
    "classify": "name the instrument of sound files",
    "encode": "code a sound's evolving spectrum in a small file",
    "decode": "turn such a file back into features or sound",
    "describe": "say how a sound's pitch and loudness move",
    "track": "turn a sound into sinusoidal partials",
    "synth": "turn partials into sound",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `timbre-torch` with `arguments`, or else the process's own. Returns the exit code."""
    # Imports make a million lasting objects, which the collector would scan again and again.
    gc.set_threshold(100_000)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        "timbre-torch",
        description="Probabilistic models of musical timbre.",
        epilog="commands:\n" + "\n".join(f"  {name:10}{text}" for name, text in _COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", help="see below; each has its own --help")
    command = parser.parse_args(arguments[:1] or ["--help"]).command
    try:
        require_choice("command", command, _COMMANDS)
        importlib.import_module(f"timbre_torch.cli.{command}").run(arguments[1:])
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("allocate|out of memory", str(error)):
            raise
        advice = "Try a smaller model or input, or lower TIMBRE_TORCH_BATCH_MB"
        print(f"error: there is not enough memory. {advice}", file=sys.stderr)
        return 1
    except Stopped as stop:
        message, code = stop.args
        print(message, file=sys.stderr)
        return code
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0
