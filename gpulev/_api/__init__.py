"""The public functions: they check arguments, find the storage and backend, run an algorithm and wrap its result."""
