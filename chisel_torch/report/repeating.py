"""What is needed to repeat a run, in words."""

from typing import Any

from chisel_torch.results.findings import Findings
from chisel_torch.results.wording import comparison, quantity

#: What the command line keeps for its own use.
_INTERNAL = ("categories", "fully_used", "typed_file")


def settings_of(result: Findings) -> list[tuple[str, str]]:
    """Each setting's name and value. What the verdict already says in full is left out."""
    facts = result.facts.updated(**result.provenance())
    other = {name: value for name, value in facts.other.items() if name not in _INTERNAL}
    rows = {
        "Question": f"Where is the {quantity(facts)} {comparison(facts)}?",
        "Alpha": facts.alpha,
        "Largest share": facts.max_share,
        "Seed": facts.seed,
        "Test": facts.test,
        "Rows": f"{facts.n_rows:,}",
        "Guardrails": facts.guardrails,
        "Adjusted for": facts.adjust,
        "Kept only where": facts.where,
        "Tested outcome": facts.tested_outcome if facts.trial and not facts.exact else None,
        "Fingerprint of the data": other.pop("fingerprint", None),
        "Command-line settings": other.pop("config", None),
        "Versions": other.pop("versions", None),
    }
    rows |= {str(name).replace("_", " ").capitalize(): value for name, value in other.items()}
    return [(name, _worded(value)) for name, value in rows.items() if value is not None]


def _worded(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_worded(each)}" for name, each in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_worded, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
