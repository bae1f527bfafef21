"""The dgda command."""
