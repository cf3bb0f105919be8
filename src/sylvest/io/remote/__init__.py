"""Files on servers: their addresses, and their bytes by range."""
