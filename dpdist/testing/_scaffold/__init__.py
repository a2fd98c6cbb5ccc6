"""The starter package that ``dpdist new-plugin`` writes."""
