"""From paths, globs and archives to the text or bytes of single files."""
