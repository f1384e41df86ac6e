"""Reading, checking and drafting grid files and tower lists."""
