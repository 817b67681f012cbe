"""The paper's analysis and design. Its protocols and their rivals go by name, as in
`macmem_env.load_policy("enhanced:bound=3")`."""

from macmem_baselines.judging.verdict import Verdict
from macmem_baselines.paper.analysis import closed_forms
from macmem_baselines.paper.optimal import Design, InfeasibleError, design
from macmem_baselines.rivals.coexistence import coexistence_optimum

__all__ = ["Design", "InfeasibleError", "Verdict", "closed_forms", "coexistence_optimum", "design"]
