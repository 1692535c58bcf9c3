"""The figures of docs/evaluation/identify.md."""
