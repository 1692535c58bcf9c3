"""Solo performances whose pitch and notes are known, for training and for hard test cases."""
