"""The contract of a model: `Model`, its capabilities and its `Findings`."""
