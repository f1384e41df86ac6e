"""The operators' web console, its store, and what it exports."""
