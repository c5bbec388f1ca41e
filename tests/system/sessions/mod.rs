//! Secure sessions, other BGP and PCEP speakers, and metrics.
