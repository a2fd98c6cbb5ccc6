"""The coordinator's side: algorithms see public inputs and noisy answers only."""
