"""Codecs for everything that fancast puts on the wire."""
