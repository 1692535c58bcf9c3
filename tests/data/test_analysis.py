import threading
import time

import torch

from timbre_torch.data import analysis, cutting, datamodule, measured_pitch
from timbre_torch.data.cache import FeatureCache
from timbre_torch.data.finding.collection import read_collection


def test_a_device_holds_one_batch_however_many_threads_decode(notes, monkeypatch):
    busy, at_once, threads = [], [], set()

    def extractor(waveform, sample_rate, lengths, hint_hz):
        busy.append(None)
        time.sleep(0.05)
        at_once.append(len(busy))
        threads.add(threading.get_ident())
        busy.pop()
        return [{}] * len(waveform)

    monkeypatch.setattr(analysis, "_DEVICE_BATCH_NOTES", 4)
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    try:
        found = [
            *analysis.extract_features(read_collection(notes), extractor, torch.device("meta"))
        ]
    finally:
        torch.set_num_threads(before)
    assert len(found) == 24 and len(threads) > 1 and at_once == [1] * 6


def test_cache_keys_are_those_of_the_releases():
    """A checkpoint knows its notes by their keys, so other keys would keep it from resuming."""
    assert (
        FeatureCache.key("digest", (analysis.Readable(), 60)) == "6aea52da9d57f63d9dcd4cd9c1dd2cc3"
    )
    assert repr(measured_pitch._Pitch()) == "_Pitch()"
    assert repr(cutting.CutSearch(1, 1)) == "CutSearch(finder_version=1, rules_version=1)"
    assert repr(datamodule._Samples(8000, None)) == "_Samples(sample_rate=8000, max_seconds=None)"
