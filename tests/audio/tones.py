"""A test tone, and noise at a level against it."""

import math

import torch

RATE = 22050


def tone(seconds=0.5, hz=440.0, rate=RATE):
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    return (0.5 * torch.cos(2 * math.pi * hz * time)).float()


def hiss(samples, level_db):
    noise = torch.randn(samples, generator=torch.Generator().manual_seed(0))
    return noise * 0.5 / math.sqrt(2) * 10 ** (level_db / 20)  # relative to `tone`


def pad(waveform, before, after):
    return torch.nn.functional.pad(waveform, (before, after))
