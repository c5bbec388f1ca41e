//! The rows of `show bgp`.
