//! Restart, reload, packaging and `why`.
