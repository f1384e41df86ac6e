"""Waveforms as text tables, as simulators and oscilloscopes export them."""
