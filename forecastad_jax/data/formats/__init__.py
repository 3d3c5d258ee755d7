"""One reader for each kind of file that is not a table: `(path, options) -> Recording`."""
