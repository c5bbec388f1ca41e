//! `bierctl` and the config files, as people type them.
