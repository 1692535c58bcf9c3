"""The note finder's network and its input features."""
