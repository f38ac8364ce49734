"""From a target's MI to a reward."""
