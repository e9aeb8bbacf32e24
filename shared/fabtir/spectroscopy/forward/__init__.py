"""The forward engine: a non-linear fit of the model to the sample's single beam."""
