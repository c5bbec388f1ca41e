//! `bierctl decode`: PCEP messages and BIER headers, from hex, raw bytes or a capture.
