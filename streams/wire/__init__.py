"""The formats of messages on topics."""
