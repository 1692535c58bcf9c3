"""The figures of docs/evaluation/segmental.md and docs/evaluation/describe.md."""
