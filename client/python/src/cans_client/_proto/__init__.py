"""Generated from orthogonalizer.proto by `./run stubs`."""
