"""One module for each simulated process, with `simulate(out, seed)` and `demo(out, seed)`."""
