"""Each module adds its commands to the parser, and imports what is slow only when one runs."""
