"""A small stand-in for the CSTP server: the same seams, used in the same order."""
