//! Filtered packet sockets, for control frames.
