//! What only an ordinary distribution kernel has.
