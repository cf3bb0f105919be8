"""Files in, clean objects out, and back. Nothing below this package guesses or repairs."""
