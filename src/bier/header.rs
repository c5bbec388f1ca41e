//! The BIER header (RFC 8296 section 2).
