//! The rows of `show groups` and `show interfaces` on a router.
