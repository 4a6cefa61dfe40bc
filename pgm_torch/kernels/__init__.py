"""Compiled stand-ins for single operations. Arrays in, arrays out."""
