"""Drive the processors in one process, with no broker."""
