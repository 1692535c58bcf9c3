"""Playing notes, tunes and imitations of recordings on a source-filter instrument."""
