"""The workers' three stages: detect, locate and alarm."""
