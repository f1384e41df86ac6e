"""Publishes the records that land in a folder, each once it is whole."""
