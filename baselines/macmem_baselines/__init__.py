"""The paper's analysis and design. Its protocols and their rivals go by name, as in
`macmem_env.load_policy("enhanced:bound=3")`."""

from macmem_baselines.analysis import closed_forms
from macmem_baselines.optimal import Design, InfeasibleError, design
from macmem_baselines.verdict import Verdict, judge

__all__ = ["Design", "InfeasibleError", "Verdict", "closed_forms", "design", "judge"]
