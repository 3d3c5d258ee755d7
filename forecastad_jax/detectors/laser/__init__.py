"""The laser-spot KDE grid of Atienza et al. (2016): track the spot, score its movements, judge the workpiece."""
