"""Trains the shipped pitch tracker and note finder on performances that it generates."""
