"""The figures of docs/recognizer.md."""
