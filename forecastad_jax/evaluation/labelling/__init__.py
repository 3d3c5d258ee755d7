"""Labels for a solar receiver's frames, by the rules of Patra, Sournac and Ben Taieb (KDD 2024), section 3.2."""
