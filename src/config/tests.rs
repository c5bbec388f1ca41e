//! Files that load, and the errors of those that do not.
