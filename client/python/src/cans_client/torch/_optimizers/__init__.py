"""The optimizers: the stages of a step, and each rule's arithmetic around them."""
