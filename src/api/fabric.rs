//! The rows of `show bift` and of the adjacency counters.
