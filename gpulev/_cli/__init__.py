"""The commands of `python -m gpulev`."""
