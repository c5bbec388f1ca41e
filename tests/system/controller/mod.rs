//! Trees, repair and standby under `bier-pce`.
