"""The parts that estimators are made of: backends, kernels, the model, and selection."""
