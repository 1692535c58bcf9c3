"""From a sound to its partials: peaks, links, selection and refinement."""
