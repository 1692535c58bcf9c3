"""`timbre-torch identify`."""

from timbre_torch.cli import classify
from timbre_torch.cli.arguments import parser_for

__all__: list[str] = []


def run(arguments: list[str]) -> None:
    """`classify`, with the shipped recogniser."""
    options = classify.parse(parser_for("identify"), arguments)

    from timbre_torch.models.storage import pretrained

    classify.name_instruments(pretrained("recognizer"), options)
