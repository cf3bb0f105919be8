"""LAS, LAZ and COPC files: their headers, their CRS and their records."""
