"""What a run finds: regions, rules, the result and its wording."""
