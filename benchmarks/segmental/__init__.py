"""The figures of docs/segmental.md and docs/describing.md."""
