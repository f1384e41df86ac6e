"""DC distribution: lumped lines between converters, stepped in time."""
