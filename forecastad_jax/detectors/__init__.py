"""One module or package for each method, behind the interface in `base`."""
