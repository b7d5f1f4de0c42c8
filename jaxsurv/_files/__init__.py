"""Read the files that people really have, and never misread one silently."""
