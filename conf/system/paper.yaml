# The paper's own system, as scripts/convert_paper_data.py writes it.
_target_: reserve_learning.grid.read.read_system
path: paper/system
ties: null  # a file of from, to, forward_mw, backward_mw
