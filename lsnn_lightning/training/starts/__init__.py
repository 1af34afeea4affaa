"""The weights with which a block begins."""
