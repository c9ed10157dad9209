"""Each method of `evidence` and `fit`, from a design to a labelled result."""
