"""From files to the points of any box, each decompressed once."""
