"""The commands that explain texts and settings: `compare`, `stats` and `tune`."""
