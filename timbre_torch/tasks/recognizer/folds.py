"""Which collections each network of the ensemble never hears."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from timbre_torch.data.note import Note
from timbre_torch.errors import require, require_choice

__all__: list[str] = []


def left_out_notes(notes: Sequence[Note], members: int, allowed: Sequence[str] | None) -> Tensor:
    """(members, notes): true where a network does not hear a note, because of its collection.

    The `allowed` collections, by default all but the largest, are dealt among all networks but the
    first. A network still hears an instrument that it would otherwise lose.
    """
    sizes = Counter(note.collection for note in notes)
    names = [name for name, _ in sizes.most_common()]
    require(len(names) > 1 or not allowed, "model.left_out needs several collections in data.root")
    for name in allowed or ():
        require_choice("collection in model.left_out", name, names)
    dealt = names[1:] if allowed is None else [name for name in names if name in allowed]
    sources = defaultdict(set)
    for note in notes:
        sources[note.instrument].add(note.collection)

    def cost(fold: set[str], name: str) -> tuple[int, int]:
        """Collections of one instrument should go to different networks, and the sizes be even."""
        shared = sum(len(own & fold) for own in sources.values() if name in own)
        return shared, sum(sizes[each] for each in fold)

    folds: list[set[str]] = [set() for _ in range(members)]
    for name in dealt if members > 1 else ():
        min(folds[1:], key=lambda fold: cost(fold, name)).add(name)
    return torch.tensor(
        [
            [note.collection in fold and not sources[note.instrument] <= fold for note in notes]
            for fold in folds
        ]
    )
